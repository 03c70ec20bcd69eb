import shutil
from pathlib import Path

import pytest

RELEASES = sorted(Path(__file__).parent.glob("[0-9]*.[0-9]*.[0-9]*"))
assert RELEASES


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def release(request):
    """Only to be read: opening a journal may migrate it."""
    return request.param


@pytest.fixture
def copy(release, tmp_path):
    return shutil.copytree(release, tmp_path / release.name)
