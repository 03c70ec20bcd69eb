from datetime import datetime

import pytest

from daemon.problems.schedule.problem import offline_problem
from tests.towns.build import site_of
from tests.towns.tower import BRANCHED


@pytest.fixture
def site(tmp_path):
    return site_of(tmp_path, BRANCHED)


@pytest.fixture
def problem(site):
    return offline_problem(site, datetime.fromisoformat("2026-01-05T00:00"))
