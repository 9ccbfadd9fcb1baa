import sysconfig
from pathlib import Path

from tools.readme_example import run_example


def test_the_readmes_commands_run_in_the_systems_shell(tmp_path):
    run_example(tmp_path, Path(sysconfig.get_path("scripts")))
