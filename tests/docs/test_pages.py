"""The documentation's examples run, and its links lead somewhere."""

import re
from pathlib import Path

import pytest

import smfi

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


@pytest.mark.filterwarnings("ignore::smfi.SmfiWarning")  # some examples show a warning
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text = page.read_text(encoding="utf-8")
    exec(
        "\n".join(re.findall(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL)),
        {"__name__": "page"},
    )
    printed = capsys.readouterr().out
    for shown in re.findall(r"^```\n\n```text\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        assert shown in printed  # a text block right after code is its output
    prose = re.sub(r"```.*?```|`.*?`", "", text, flags=re.DOTALL)
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_reference_has_every_public_name():
    text = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert set(re.findall(r"^::: smfi\.(\w+)$", text, re.MULTILINE)) == set(smfi.__all__)
