"""Whatever becomes of the compile cache, the function is compiled again and the cache mended."""

import resource

import pytest

from twin.schedule import compiling


def doubled(x):
    return 2 * x


def was_compiled():
    """Call it as a new process would, and say whether that took a compile."""
    function = compiling.compiled(doubled)
    assert function(21) == 42
    return not function.stats.cache_hits


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(compiling, "_cache_folder", lambda: tmp_path / "cache")
    return tmp_path / "cache"


def with_a_bit_flipped(data):
    middle = len(data) // 2
    return data[:middle] + bytes([data[middle] ^ 1]) + data[middle + 1 :]


DAMAGE = {
    "emptied": lambda data: b"",
    "cut short": lambda data: data[:-100],
    "zeroed": lambda data: bytes(len(data)),
    "one bit": with_a_bit_flipped,
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_is_compiled_again_and_replaced(folder, damage):
    assert [was_compiled(), was_compiled()] == [True, False]
    (path,) = folder.iterdir()
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert [was_compiled(), was_compiled()] == [True, False]


def test_with_nowhere_to_write_it_is_compiled_each_time(folder):
    folder.write_text("a file, where the folder should be")
    assert [was_compiled(), was_compiled()] == [True, True]


def test_a_full_disk_stops_nothing_and_is_left_with_no_part_of_a_file(folder):
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, usual[1]))
    try:
        answer = was_compiled()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert answer
    assert not list(folder.iterdir())
    assert [was_compiled(), was_compiled()] == [True, False]


def test_each_signature_has_code_of_its_own(folder):
    for _ in range(2):
        function = compiling.compiled(doubled)
        assert (function(2), function(0.25)) == (4, 0.5)
    assert sum(function.stats.cache_hits.values()) == 2
