import sys
import sysconfig
from pathlib import Path

import pytest

from tools.readme_example import run_example


@pytest.mark.skipif(sys.platform != "win32", reason="it is for cmd's quoting; tests/docs runs the example elsewhere")
def test_the_readmes_commands_run_in_cmd(tmp_path):
    run_example(tmp_path, Path(sysconfig.get_path("scripts")))
