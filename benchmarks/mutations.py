"""Take each safety rule out in turn, and see that a test or a drill fails without it.

    python benchmarks/mutations.py [WORDS ...]

The rules are in safety_rules.toml; WORDS picks some by name. No file is changed: each rule is left
out as its module is imported, in a process of its own. The baseline is the same tests with every
rule in place. The exit code is 1 if that fails, or if a rule is not missed.
"""

import os
import sys
import tomllib
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from importlib.machinery import SourceFileLoader
from importlib.util import spec_from_file_location
from multiprocessing import get_context
from pathlib import Path

import pytest
from hypothesis import Phase, settings

ROOT = Path(__file__).resolve().parents[1]
OPTIONS = "--exitfirst", "--assert=plain", "--tb=line", "-p", "no:cacheprovider"
DRILL = "tests/daemon/commissioning/drills/test_drills.py::test_the_daemon_passes[{}]"


@dataclass(frozen=True)
class Rule:
    name: str
    file: str
    code: str
    without: str
    tests: tuple[str, ...]

    def source_without(self) -> str:
        source = (ROOT / self.file).read_text()
        if source.count(self.code) != 1:
            raise LookupError(f"{self.name}: {self.file} must hold {self.code!r} once")
        return source.replace(self.code, self.without)


def rules() -> list[Rule]:
    tables = tomllib.loads(Path(__file__).with_name("safety_rules.toml").read_text())
    return [
        Rule(name, file, keys["code"], keys["without"], tuple(map(test_id, keys["by"].split())))
        for file, named in tables.items()
        for name, keys in named.items()
    ]


def test_id(name: str) -> str:
    return f"tests/daemon/control/{name}" if ".py" in name else DRILL.format(name)


class LeavingOut(SourceFileLoader):
    """Finds and loads one module."""

    def __init__(self, rule: Rule) -> None:
        super().__init__(rule.file.removesuffix(".py").replace("/", "."), str(ROOT / rule.file))
        self.source = rule.source_without()

    def find_spec(self, name, *_):
        return spec_from_file_location(name, self.path, loader=self) if name == self.name else None

    def get_code(self, _):
        return compile(self.source, self.path, "exec", dont_inherit=True)


class Failures(list):
    """With each one's kind of error, since a crash would show only that the edit was clumsy."""

    def pytest_exception_interact(self, node, call):
        self.append(f"{node.name[:70]} ({call.excinfo.typename})")


def first_failure(tests: tuple[str, ...], rule: Rule | None = None) -> str:
    os.chdir(ROOT)
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    # The first failure will do; making it small takes minutes.
    settings.register_profile("first", phases=[Phase.explicit, Phase.generate])
    settings.load_profile("first")
    if rule:
        sys.meta_path.insert(0, LeavingOut(rule))
    code = pytest.main([*OPTIONS, *tests], [failed := Failures()])
    if code not in (pytest.ExitCode.OK, pytest.ExitCode.TESTS_FAILED):
        raise RuntimeError(f"pytest could not run {' '.join(tests)}: {code!r}")
    return failed[0] if failed else ""


def main() -> int:
    chosen = [r for r in rules() if not sys.argv[1:] or any(w in r.name for w in sys.argv[1:])]
    context, missed = get_context("forkserver"), 0
    context.set_forkserver_preload(["asyncua", "pandas", "scipy.optimize", "twin.schedule.planner"])
    with ProcessPoolExecutor(mp_context=context, max_tasks_per_child=1) as pool:
        baseline = pool.submit(first_failure, (*{t: 0 for rule in chosen for t in rule.tests},))
        failures = pool.map(first_failure, (rule.tests for rule in chosen), chosen)
        for rule, failure in zip(chosen, failures, strict=True):
            print(f"{rule.name:52} {failure or 'NOTHING FAILS'}", flush=True)
            missed += bool(failure)
        print(f"With every rule in place: {baseline.result() or 'nothing'} fails")
    print(f"{missed} of {len(chosen)} rules were missed when taken out")
    return int(bool(baseline.result()) or missed < len(chosen))


if __name__ == "__main__":
    sys.exit(main())
