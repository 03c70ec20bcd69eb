import io

import pandas as pd
import pytest

from daemon.commissioning.demo.replay import record_local_control
from tests.towns.build import site_of
from tests.towns.two_zones import MONDAY, TWO_ZONES


@pytest.fixture(scope="session")
def recording(tmp_path_factory):
    """Three days of a town that differs a little from its model."""
    folder = tmp_path_factory.mktemp("recording")
    site = site_of(folder, TWO_ZONES, "simulation.seed = 1", without=["simulation"])
    frame = pd.read_csv(io.StringIO(record_local_control(site, MONDAY.date(), 3, 1)), index_col=0)
    return frame.set_axis(pd.to_datetime(frame.index))
