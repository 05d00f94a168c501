import shutil
import subprocess
import sys

import pandas as pd
import pytest

import gqr
from gqr.replicate.simulations import agreement


def test_a_quick_run_sets_every_published_cell_beside_ours(tmp_path):
    command = [sys.executable, "-m", "gqr", "replicate", "tables", "--draws", "20", "--out", tmp_path]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout.startswith("Simulated data")
    cells = pd.read_csv(tmp_path / "simulated_cells.csv")
    assert len(cells) == agreement.published()["values"].str.split().str.len().sum() == 1440
    assert ((cells.difference.abs() <= 3)[cells.counted].groupby(cells.paper).mean() >= 0.95).all()
    if shutil.which("pdflatex"):
        for name in ("table_clp_A1.tex", "table_md_1.tex", "table_md_5.tex", "table_chen_II.tex"):
            assert (
                b"Overfull"
                not in subprocess.run(
                    ["pdflatex", "-halt-on-error", name], cwd=tmp_path, capture_output=True, check=True
                ).stdout
            )


@pytest.mark.parametrize("design", [gqr.simulate.clp_design, gqr.simulate.panel_design, gqr.simulate.chen_design])
def test_a_seed_fixes_a_design(design):
    assert design(5, 5, seed=1).data.equals(design(5, 5, seed=1).data)
    assert not design(5, 5, seed=1).data.equals(design(5, 5, seed=2).data)
