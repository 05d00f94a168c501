"""Remake the printed output and the figures in the README and the manual: python docs/refresh.py"""

import contextlib
import io
import re
import shutil
import tempfile
from pathlib import Path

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


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        refresh(ROOT / "README.md")["ax"].figure.savefig(ROOT / "docs" / "images" / "readme.png", dpi=110)
        for page in sorted((ROOT / "docs").glob("*.md")):
            if "```text" in page.read_text(encoding="utf-8"):
                refresh(page)
        for name in ("rollout.png", "events.png", "population.png", "synthetic.png", "sensitivity.png"):
            shutil.copy(name, ROOT / "docs" / "images")
