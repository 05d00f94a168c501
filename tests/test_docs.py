"""Run the code in the README and the manual. A text block must be what the block before it prints.

A block that warns is an error, unless it tells the reader so in a comment: `# warns: some words of the message`.
"""

import os
import re
import runpy
import shlex
import subprocess
import sys
import warnings
from pathlib import Path

import nbformat
import pytest
from expected import warnings_matching
from matplotlib import pyplot
from nbclient import NotebookClient

import gqr
from gqr.cli import main
from gqr.replicate.simulations import monte_carlo

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    """Without the site's directives, such as {toctree}."""
    found = re.findall(r"^```([^\n]*)\n(.*?)^```$", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)
    return [(language, code) for language, code in found if not language.startswith("{")]


def announced_warnings(code):
    return [re.escape(words.strip()) for words in re.findall(r"# warns: (.*)", code)]


def run_command(command, capsys):
    """Run gqr's own commands in this process, which has the slow imports behind it, and return the standard error."""
    words = shlex.split(command, comments=True)
    if words[:1] != ["gqr"] or re.search(r"[|<>&;$*]", re.sub(r'"[^"]*"', "", command)):
        return subprocess.run(["bash", "-ec", command], check=True, capture_output=True, text=True).stderr
    if words[1:3] == ["replicate", "tables"]:
        words += ["--processes", "1"]  # A fork could inherit a lock that another test's thread holds.
    status = main(words[1:])
    errors = capsys.readouterr().err
    assert status == 0, errors
    return errors


def run_shell(code, capsys):
    commands = code.replace("\\\n", " ").splitlines()
    errors = "".join(run_command(command, capsys) for command in commands)
    for message in re.findall(r"(?:gqr: warning|Warning): (.*)", errors):
        warnings.warn(message, gqr.GqrWarning, stacklevel=1)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_every_code_block_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.setattr(monte_carlo, "QUICK_DRAWS", 10)  # No page shows its numbers; test_replicate.py checks them.
    scope = {"__name__": "__main__"}
    for language, code in blocks(page):
        with warnings_matching(*announced_warnings(code)):
            if language == "python":
                capsys.readouterr()
                exec(code, scope)
            elif language == "text":
                assert capsys.readouterr().out.split() == code.split()
            elif ".venv" not in code:  # Those install gqr, as .ci/run and .ci/installs do.
                assert language == "sh"
                run_shell(code, capsys)
    pyplot.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_notebook_is_the_tutorial_and_runs_without_a_warning(tmp_path):
    notebook = nbformat.read(ROOT / "docs" / "tutorial.ipynb", as_version=4)
    made = runpy.run_path(ROOT / "docs" / "refresh.py")["notebook_of"](ROOT / "docs" / "tutorial.md")
    assert [cell.source for cell in notebook.cells] == [cell.source for cell in made.cells]

    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute(env=environment)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert {"text/html", "image/png"} <= {kind for output in outputs for kind in output.get("data", {})}
    assert [output.text for output in outputs if "Warning" in output.get("text", "")] == []
