"""Remake the printed output, the figures and the notebook of the README and the manual: python docs/refresh.py"""

import contextlib
import io
import re
import shutil
import tempfile
from pathlib import Path

import jupytext
import nbformat

ROOT = Path(__file__).resolve().parents[1]
BLOCK = re.compile(r"^```(python|text)\n(.*?)^```$", re.DOTALL | re.MULTILINE)


def refresh(page: Path) -> dict[str, object]:
    """Run a page's Python, put what each block prints into the text block after it, and return its variables."""
    scope: dict[str, object] = {"__name__": "__main__"}
    printed = []

    def visit(block: re.Match[str]) -> str:
        if block.group(1) == "text":
            return f"```text\n{printed[-1]}```"
        with contextlib.redirect_stdout(io.StringIO()) as stream:
            exec(block.group(2), scope)
        printed.append("".join(line.rstrip() + "\n" for line in stream.getvalue().splitlines()))
        return block.group()

    page.write_text(BLOCK.sub(visit, page.read_text(encoding="utf-8")), encoding="utf-8")
    return scope


def notebook_of(page: Path) -> nbformat.NotebookNode:
    """The page's words and code. Its printed output and its figures are left out, since the cells make them."""
    text = BLOCK.sub(lambda block: block.group() if block.group(1) == "python" else "", page.read_text("utf-8"))
    text = re.sub(r"^!\[.*\)$", "", text, flags=re.MULTILINE)
    # A table that ends a cell shows as HTML if it is not printed.
    text = re.sub(r"^print\((gqr\.table\(.*\)|\w+)\)\n```$", r"\1\n```", text, flags=re.MULTILINE)
    notebook = jupytext.reads(re.sub(r"\n{3,}", "\n\n", text), "md")
    notebook.metadata = {"kernelspec": {"name": "python3", "display_name": "Python 3", "language": "python"}}
    for number, cell in enumerate(notebook.cells):
        cell.id = f"cell-{number}"
    return notebook


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        refresh(ROOT / "README.md")["ax"].figure.savefig("readme.png", dpi=110)
        for page in sorted((ROOT / "docs").glob("*.md")):
            if re.search(r"```text|images/", page.read_text(encoding="utf-8")):
                refresh(page)
        for image in (ROOT / "docs" / "images").iterdir():
            shutil.copy(image.name, image)
    nbformat.write(notebook_of(ROOT / "docs" / "tutorial.md"), ROOT / "docs" / "tutorial.ipynb")
