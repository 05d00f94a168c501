"""Run the code in the README and the manual. A text block must be what the block before it prints."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from matplotlib import pyplot

import gqr

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```$", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_every_code_block_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    scope = {"__name__": "__main__"}
    for language, code in blocks(page):
        if language == "python":
            capsys.readouterr()
            exec(code, scope)
        elif language == "text":
            assert capsys.readouterr().out.split() == code.split()
        elif ".venv" not in code:  # .ci/run runs the two commands that install gqr.
            assert language == "sh"
            subprocess.run(["bash", "-ec", code], check=True, capture_output=True)
    pyplot.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_reference_names_everything_public():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    members = [
        name for kind in (gqr.Results, gqr.FirstStage, gqr.Table) for name in dir(kind) if not name.startswith("_")
    ]
    assert [
        name
        for name in (*gqr.__all__, *gqr.simulate.__all__, *gqr.replicate.__all__, *members)
        if name not in reference
    ] == []
