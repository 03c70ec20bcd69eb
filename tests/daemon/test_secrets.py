"""No secret is shown, sent to a stranger, or sent to another machine unencrypted."""

import asyncio
import base64
import io
import ipaddress
import ssl
from contextlib import closing
from datetime import UTC, datetime, timedelta
from urllib.parse import quote

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from adapters.feeds import fetching
from adapters.feeds.service import FeedError
from adapters.influx.recorder import Sender
from adapters.ports import UnreachableError
from daemon.commissioning.onboarding.price_checks import checked_series
from daemon.commissioning.onboarding.tag_checks import wiring_findings
from daemon.control.connections import connect
from daemon.control.records.cycle import Alarm
from daemon.control.reporting.logs import make_logger
from daemon.service import webhook
from daemon.service.monitoring import webhook_url
from daemon.site.derived.feeds import feeds_of
from tests.adapters.opcua.client import client_of, tag
from tests.servers.asyncua_server import AsyncuaServer
from tests.servers.process import PATIENCE_S, wait_until
from tests.servers.web import Reply, Web
from tests.towns.build import site_of
from tests.towns.small import SMALL
from twin.errors import InputError

NOW = datetime(2026, 6, 15, tzinfo=UTC)
SECRET = "q7/Zx+KEY\\0123456789"
ELSEWHERE = "192.0.2.1"  # reserved for documentation, and never called
TABLE = "time,EUR/MWh\n2026-06-15 00:00,50\n"


@pytest.fixture
def site_with(tmp_path, monkeypatch):
    def site_with(keys, secret=SECRET):
        monkeypatch.setenv("KEY", secret)
        return site_of(tmp_path, SMALL, keys)

    return site_with


def influx(url, version=2, secret=None, **keys):
    secret = {"env": "KEY"} | (secret or {})
    login = {"token": secret} if version > 1 else {"user": "ann", "password": secret}
    return {
        "influx": {"url": url, "database": "d", "org": "o", "version": version, **login, **keys},
        "tags": {"P1": {"running": {"measurement": "run"}}},
    }


def feed(url, secret=None, **keys):
    keys |= {"url": url + "/?key={token}", "token": {"env": "KEY"} | (secret or {})}
    return {"tariffs": {"grid": {"price_per_kwh": 0.1, "feed": keys}}}


def read_influx(site):
    async def read():
        async with connect(site, []) as ports:
            return (await ports.reader.read(["P1.running"], NOW))["P1.running"].reason

    return asyncio.run(read())


def write_influx(site):
    with closing(Sender(site.influx.address())) as sender:
        try:
            return sender.send(["m value=1 1"])
        except UnreachableError as error:
            return str(error)


def fetch(site):
    try:
        feeds_of(site)[0].fetch_and_wait(NOW, NOW + timedelta(days=1))
    except FeedError as error:
        return str(error)
    return ""


@pytest.fixture
def post_alarm(site_with, monkeypatch):
    monkeypatch.setattr(webhook, "_PAUSES_S", (3600,))

    async def post(url):
        site, stream = site_with({"service": {"webhook": {"env": "KEY"}}}, url), io.StringIO()
        hook = webhook.Webhook(webhook_url(site), "Town", make_logger(site, stream))
        monkeypatch.setattr(webhook, "_LAST_CHANCE_S", PATIENCE_S)
        hook.post(Alarm("burst", "Likely burst"), True, NOW)
        await asyncio.to_thread(wait_until, lambda: hook.warnings() or not hook._waiting)
        monkeypatch.setattr(webhook, "_LAST_CHANCE_S", 0)
        await hook.close()
        return hook.warnings().get("webhook", "") + stream.getvalue()

    return lambda url: asyncio.run(post(url))


@pytest.mark.parametrize("around", ["{}\r", "{}\r\n", "\ufeff{}", " {} "])
def test_what_an_editor_leaves_around_a_token_is_not_sent(site_with, web, around):
    web.answer = {"results": []}
    assert "no value" in read_influx(site_with(influx(web.url), around.format(SECRET)))
    assert web.asked[0].headers["authorization"] == f"Token {SECRET}"


@pytest.mark.parametrize("secret", [f"{SECRET}\nmore", f"{SECRET}\x1b", f"{SECRET}\u20ac"])
def test_a_token_that_no_header_can_hold_is_refused_unquoted(site_with, web, secret):
    with pytest.raises(InputError, match=r"KEY|influx\.token") as refusal:
        read_influx(site_with(influx(web.url), secret))
    assert ("0123456789" in repr(refusal.value), web.asked) == (False, [])


@pytest.mark.parametrize("call", [read_influx, write_influx])
@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize(
    "echo",
    [
        lambda header: Reply(f"refused {header}", 401),
        lambda header: Reply({"message": f"refused {quote(header, '')}"}, 400),
        lambda header: Reply({"results": [{"error": f"refused {header[:-3]!r}"}]}),
    ],
)
def test_a_login_that_influxdb_repeats_is_masked(site_with, web, call, version, echo):
    web.answer = lambda asked: echo(asked.headers["authorization"])
    said = call(site_with(influx(web.url, version)))
    assert "refused" in said
    assert "[secret]" in said
    basic = base64.b64encode(f"ann:{SECRET}".encode()).decode()
    assert not [part for part in ("012345", "Zx+KEY", "Zx%2B", basic[8:16]) if part in said]


def test_a_login_in_the_address_of_influxdb_is_refused_unquoted(site_with, web):
    with pytest.raises(InputError, match=r"influx\.url") as refusal:
        read_influx(site_with(influx(f"{web.url}/?u=ann&p=hunter2")))
    assert ("hunter2" in str(refusal.value), web.asked) == (False, [])


def test_a_webhooks_refusal_is_shown_with_its_reason_and_without_its_address(web, post_alarm):
    web.answer = lambda asked: Reply(f"no channel at {asked.path}", 404)
    said = post_alarm(f"{web.url}/T0/abcdef123456")
    assert (said.count("HTTP 404: no channel at [secret]"), "abcdef" in said) == (2, False)


def test_a_secret_follows_no_redirect_and_leaves_this_machine_by_no_proxy(
    site_with, web, post_alarm, monkeypatch
):
    with Web() as other:
        monkeypatch.setenv("HTTP_PROXY", other.url)
        web.answer = Reply("", 307, location=other.url)
        site = site_with(influx(web.url) | feed(web.url))
        for call in (read_influx, write_influx, fetch):
            assert call(site)
        assert "HTTP 307" in post_alarm(web.url)
        assert (len(web.asked), other.asked) == (4, [])


@pytest.fixture
def authority(tmp_path):
    """As `openssl req -x509` makes one, with no keyUsage, and a server that it vouches for."""
    now, day, pem = datetime.now(UTC), timedelta(days=1), serialization.Encoding.PEM
    keys = {name: ec.generate_private_key(ec.SECP256R1()) for name in ("CN=ca", "CN=server")}

    def signed(subject, extension):
        names = map(x509.Name.from_rfc4514_string, ("CN=ca", subject))
        builder = x509.CertificateBuilder(
            *names, keys[subject].public_key(), len(subject), now - day, now + day
        )
        builder = builder.add_extension(extension, False)
        return builder.sign(keys["CN=ca"], hashes.SHA256()).public_bytes(pem)

    host = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    private = keys["CN=server"].private_bytes(
        pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    (tmp_path / "server.pem").write_bytes(signed("CN=server", host) + private)
    (tmp_path / "ca.pem").write_bytes(signed("CN=ca", x509.BasicConstraints(True, None)))
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(tmp_path / "server.pem")
    return str(tmp_path / "ca.pem"), tls


def test_an_https_server_must_be_vouched_for_by_name(
    site_with, web, post_alarm, authority, monkeypatch
):
    def strict(**options):  # as from Python 3.13
        context = usual(**options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    def refusals(url, **trust):
        site = site_with(influx(url, **trust) | feed(url, **trust))
        said = [call(site) for call in (read_influx, write_influx, fetch)] + [post_alarm(url)]
        return sum("CERTIFICATE_VERIFY_FAILED" in each for each in said)

    (file, tls), usual = authority, ssl.create_default_context
    monkeypatch.setattr(ssl, "create_default_context", strict)
    with Web(tls) as secured:
        secured.answer = TABLE
        assert (refusals(secured.url), secured.asked) == (4, [])
        monkeypatch.setenv("SSL_CERT_FILE", file)  # the webhook has only the system's authorities
        assert refusals(secured.url.replace("127.0.0.1", "localhost"), ca_certificate=file) == 4
        assert (refusals(secured.url, ca_certificate=file), len(secured.asked)) == (0, 4)


def opcua(url, secret):
    return {"opcua": {"plc": {"url": url, "user": "ann", "password": {"env": "KEY"} | secret}}}


def hook(_, secret):
    plc = {"url": "opc.tcp://127.0.0.1:1"}
    return {"opcua": {"plc": plc}, "service": {"webhook": {"env": "KEY"} | secret}}


async def open_ports(site):
    async with connect(site, []):  # which calls no server
        pass


@pytest.mark.parametrize(
    ("keys", "url", "start"),
    [
        (opcua, f"opc.tcp://{ELSEWHERE}", lambda site: asyncio.run(open_ports(site))),
        (influx, f"http://{ELSEWHERE}", lambda site: asyncio.run(open_ports(site))),
        (
            lambda url, secret: influx(url, 1, secret),
            f"HTTP://{ELSEWHERE}",
            lambda site: site.influx.address(),
        ),
        (feed, f"http://{ELSEWHERE}", fetch),
        (
            hook,
            f"http://{ELSEWHERE}/hook-0123456789",
            webhook_url,
        ),
    ],
    ids=["opcua", "influx token", "influx password", "feed", "webhook"],
)
def test_a_secret_goes_to_another_machine_unencrypted_only_if_the_site_accepts_that(
    site_with, monkeypatch, keys, url, start
):
    async def never_called(*_):
        raise FeedError("not called")

    def check(site):
        findings = [*wiring_findings(site), *checked_series(site, connect=False).findings]
        return any("allow_cleartext" in each.message for each in findings)

    monkeypatch.setattr(fetching, "fetch", never_called)
    site = site_with(keys(url, secret={}), url)
    with pytest.raises(InputError, match=f"to {ELSEWHERE} unencrypted.*allow_cleartext = true"):
        start(site)
    assert check(site)
    start(accepted := site_with(keys(url, secret={"allow_cleartext": True}), url))
    assert not check(accepted)
    if not url.startswith("opc"):
        url = url.lower().replace("http", "https")
        start(site_with(keys(url, secret={}), url))


def test_a_password_that_the_server_would_take_unencrypted_is_not_sent():
    with AsyncuaServer() as server:
        server.add("level", 2.0, "Double")
        login = {"user": "ann", "password": SECRET}
        with client_of(server.url, tag("level"), **login) as client:
            assert "only unencrypted" in client.reading().reason
        with client_of(server.url, tag("level"), **login, allow_cleartext=True) as client:
            assert client.reading().value == 2
