from tests.docs.pages import ROOT
from tools.emulation.selection import GROUPS


def test_every_test_that_the_platforms_run_exists():
    for test in (test for tests in GROUPS.values() for test in tests):
        file, _, name = test.partition("::")
        assert f"def {name or 'test_'}" in (ROOT / "tests" / file).read_text("utf-8"), test
