import re

from tests.docs.pages import read, run_page


def test_the_page_runs_and_prints_what_it_shows(tmp_path, capfd, monkeypatch):
    run_page("docs/predicting.md", tmp_path, capfd)
    monkeypatch.chdir(tmp_path)
    (example,) = re.findall(r"```python\n(.*?)```", read("docs/predicting.md"), re.DOTALL)
    exec(example, {})
