import json
import shutil

import pytest

from tests.releases.conftest import RELEASES
from tests.releases.surface import PARTS, PROMISED, breaks, gathered


@pytest.mark.parametrize("part", PARTS)
def test_nothing_that_was_promised_is_gone_or_changed(tmp_path, part):
    promised = json.loads((PROMISED / f"{part}.json").read_text())
    copy = shutil.copytree(RELEASES[-1], tmp_path / "release")
    assert list(breaks(promised, gathered(PARTS[part](copy)))) == []


def test_additions_are_no_breaks_unless_an_old_place_needs_them():
    then = {"f": ["needs a", "needs b"], "f(a)": ["by name"], "g": ["exists"]}
    more = then | {"f": ["needs a"], "f(a)": ["as argument 1", "by name"], "h": ["needs c"]}
    assert list(breaks(then, more)) == []
    assert list(breaks(then, {"f": ["needs c"], "f(a)": []})) == [
        "f now needs c",
        "f(a): no longer so: by name",
        "g is gone",
    ]
