import pytest

from benchmarks.mutations import ROOT, rules
from daemon.commissioning.drills.running import DRILLS


@pytest.mark.parametrize("file", sorted({rule.file for rule in rules()}))
def test_the_mutation_benchmark_still_finds_its_rules_and_their_tests(file):
    for rule in (rule for rule in rules() if rule.file == file):
        compile(rule.source_without(), file, "exec")
        for test in rule.tests:
            path, _, name = test.partition("::")
            name, _, drill = name.removesuffix("]").partition("[")
            assert f"def {name}" in (ROOT / path).read_text()
            assert drill in ("", *DRILLS)
