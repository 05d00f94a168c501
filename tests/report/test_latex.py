import shutil
import subprocess

import pytest

import gqr

AWKWARD = '[a]_b % & # $ {c} ~ ^ \\ <d> | "e" -- é τ'
LONG = "an_unreasonably_long_variable_name_with_no_space_in_it_from_a_register"
needs_tex = pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")


@pytest.fixture(scope="module")
def tables(fits, fine, mean, _people):
    renamed = _people.assign(d=_people.d * 1e7, c=_people.c / 1e6).rename(columns={"state": LONG, "x": "a%b"})
    scaled = gqr.md(f"y ~ `a%b` + C(female) | c + d + fe({LONG})", renamed, group="g", cluster=LONG)
    texts = {
        "labels": {"d": AWKWARD, "c": LONG, "x": gqr.Latex(r"$\beta_1$")},
        "rows": {AWKWARD: AWKWARD, "*": LONG},
        "notes": [AWKWARD, LONG * 2],
    }
    shown = [
        fits["md"],
        fits["chen"],
        fits,
        fine["md"],
        fine["chen"],
        fine,
        scaled,
        [scaled, mean, fits["clp"]],
        {AWKWARD: fits, LONG: {LONG: mean}},
    ]
    return [
        *(gqr.table(one, layout=layout) for one in shown for layout in ("auto", "quantiles", "models")),
        *(
            gqr.table(fits, layout=layout, show=show, **texts)
            for layout in ("quantiles", "models")
            for show in ("se", "ci", "p")
        ),
        gqr.table([fits["chen"], fine["chen"]], layout="grid", keep="d"),
    ]


def compile_cleanly(source, folder):
    (folder / "t.tex").write_text(source, encoding="utf-8")
    for _ in range(2):  # A longtable settles its widths on the second run.
        done = subprocess.run(
            ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "t.tex"],
            cwd=folder,
            capture_output=True,
            text=True,
            errors="replace",
            check=False,
        )
        assert done.returncode == 0, done.stdout[-1500:]
    return [line for line in done.stdout.splitlines() if "Overfull" in line or "too large" in line]


def article(bodies, size=10, preamble=""):
    head = rf"\documentclass[{size}pt]{{article}}\usepackage{{booktabs,dcolumn,longtable}}{preamble}\begin{{document}}"
    return "\n".join([head, "\\clearpage\n".join(bodies), r"\end{document}"])


@needs_tex
@pytest.mark.parametrize("size", [10, 11, 12])
def test_every_layout_fits_a_plain_article(tables, size, tmp_path):
    bodies = [table.to_latex(caption=AWKWARD, label=f"tab:t_{k}") for k, table in enumerate(tables)]
    assert compile_cleanly(article(bodies, size), tmp_path) == []


@needs_tex
def test_a_bare_tabular_fits_a_page_with_inch_margins(tables, tmp_path):
    bodies = [r"\noindent" + table.to_latex("tabular") for table in tables]
    assert (
        compile_cleanly(article(bodies, preamble=r"\usepackage[margin=1in,paperheight=200in]{geometry}"), tmp_path)
        == []
    )


@needs_tex
def test_a_whole_document_compiles_in_any_script(fine, fits, tmp_path):
    for table in (
        gqr.table(fine["md"], labels={"d": "工资 зарплата Łódź"}),
        gqr.table(fine),
        gqr.table(fits, keep="d"),
    ):
        assert compile_cleanly(table.to_latex("document", caption=AWKWARD), tmp_path) == []


def test_text_is_escaped_and_latex_is_not(fits):
    source = gqr.table(
        fits,
        keep=["d", "c"],
        quantiles=0.5,
        labels={"d": "a_b 5%", "c": gqr.Latex("$c_1$", "c1")},
        caption="R&D",
        label="tab:x",
    ).to_latex()
    assert all(
        part in source
        for part in (r"a\_b 5\%", "$c_1$", r"\caption{R\&D}\label{tab:x}", r"\toprule", "D{.}{.}", r"\begin{table}")
    )


def test_a_long_table_breaks_across_pages(fine):
    assert r"\begin{longtable}" in gqr.table(fine).to_latex()
    assert "longtable" not in gqr.table(fine).to_latex(longtable=False)
