import re
from pathlib import Path


def test_examples_in_the_api_page_run(tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs" / "api.md").read_text(encoding="utf-8")
    examples = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    assert len(examples) >= 4
    monkeypatch.chdir(tmp_path)
    exec("\n".join(examples), {})
