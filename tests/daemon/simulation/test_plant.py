from daemon.simulation.plant import isolated
from daemon.site.model import Site
from daemon.site.sections.connections import Connection
from tests.towns.build import site_of
from tests.towns.tower import SLOW_PUMP

SERVERS = """
opcua.scada.url = "opc.tcp://scada.invalid:4840"
influx = { url = "https://historian.invalid", database = "water", version = 1 }
"""


class Modbus(Connection):
    host: str


class SiteWithModbus(Site):
    modbus: dict[str, Modbus] = {}  # noqa: RUF012 (pydantic copies it)


def test_an_isolated_site_keeps_no_server_of_the_plant_even_of_a_new_protocol(tmp_path):
    keys = dict(site_of(tmp_path, SLOW_PUMP, SERVERS))
    site = SiteWithModbus.model_construct(**keys, modbus={"plc": Modbus(host="plc.invalid")})
    safe = isolated(site)
    assert (safe.modbus, safe.influx) == ({}, None)
    assert safe.opcua["scada"].url.startswith("opc.tcp://127.0.0.1:")
    assert safe.pumps == site.pumps
