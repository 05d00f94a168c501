import re
import shutil
import subprocess
import unicodedata
from pathlib import Path

import pytest
import textbook
from matplotlib import pyplot

import gqr
from gqr.report.tables.formats.latex_tabular import Tabular

AWKWARD = '[a]_b % & # $ {c} ~ ^ \\ <d> | "e" -- é τ'
LONG = "an_unreasonably_long_variable_name_with_no_space_in_it_from_a_register"
needs_tex = pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")


@pytest.fixture(scope="module")
def tables(fits, fine, mean, _people):
    renamed = _people.assign(d=_people.d * 1e7, c=_people.c / 1e6).rename(columns={"state": LONG, "x": "a%b"})
    scaled = textbook.md(f"y ~ `a%b` + C(female) | c + d + fe({LONG})", renamed, group="g", cluster=LONG)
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
        gqr.table({AWKWARD: fits, LONG: mean}, layout="specifications", keep="d"),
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
    head = rf"\documentclass[{size}pt]{{article}}\usepackage{{booktabs,dcolumn,longtable,graphicx}}{preamble}"
    return "\n".join([head, r"\begin{document}", "\\clearpage\n".join(bodies), r"\end{document}"])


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
    with pytest.warns(gqr.GqrWarning, match="pdfLaTeX has no 工, 资"):
        source = gqr.table(fine["md"], labels={"d": "工资 зарплата Łódź"}).to_latex("document", caption=AWKWARD)
    assert compile_cleanly(source, tmp_path) == []
    for table in (gqr.table(fine), gqr.table(fits, keep="d")):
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
    assert r"\begin{longtable}" in gqr.table(fine["md"], layout="models").to_latex()
    assert "longtable" not in gqr.table(fine["md"], layout="models").to_latex(longtable=False)


def with_what_it_needs(source, before=""):
    [needs] = re.findall("^% Needs (.*)", source, re.MULTILINE)
    return rf"\documentclass[12pt]{{article}}{needs}\begin{{document}}{before}{source}\end{{document}}"


def pages_of(folder):
    if not shutil.which("pdftotext"):
        pytest.skip("needs pdftotext")
    text = subprocess.run(["pdftotext", "-layout", "t.pdf", "-"], cwd=folder, capture_output=True, check=True).stdout
    return text.decode().split("\f")[:-1]


@needs_tex
@pytest.mark.parametrize("longtable", [True, None])
def test_no_page_holds_only_heads_a_foot_or_notes(fits, fine, longtable, tmp_path):
    shown = {name: {"MD": (fits if longtable else fine)["md"]} for name in "ABC"}
    table = gqr.table(shown, keep="d", statistics=["observations", "groups"], notes="A long note. " * 30)
    source = table.to_latex(longtable=longtable)
    # Each copy starts a line lower, so that the page's end falls at every place in the table.
    bodies = [rf"\vspace*{{{11 * lines}pt}}" + source for lines in range(30 if longtable else 1)]
    assert compile_cleanly(article(bodies), tmp_path) == []
    pages = [page for page in pages_of(tmp_path) if "Quantile" in page]
    assert len(pages) > len(bodies)
    assert all(re.search(r"\(0\.\d+\)", page) for page in pages)


@needs_tex
@pytest.mark.parametrize("landscape", [False, True])
def test_nine_specifications_are_one_block_on_one_page(fits, landscape, tmp_path):
    named = {f"Controls of kind {kind}": fits["md"] for kind in "ABCDEFGHI"}
    source = gqr.table(named, keep="d", statistics=["observations"], caption="Robust").to_latex(landscape=landscape)
    assert source.count("(1)") == source.count(r"\toprule") == 1
    assert re.search(r"\(1\).*\(9\)", source)
    assert ("sidewaystable" in source) == landscape
    assert compile_cleanly(with_what_it_needs(source), tmp_path) == []
    assert len(pages_of(tmp_path)) == 1


@needs_tex
def test_no_page_has_rows_without_their_heads(fits, fine, tmp_path):
    narrow = gqr.table({"Head": fine["md"]} | {"Other": fine["clp"]}, keep="d", caption="Narrow")
    wide = gqr.table({f"Head {k}": fits["md"] for k in range(9)}, caption="Wide")
    blocks = gqr.table({f"Head {k}": fits["md"] for k in range(14)}, caption="Blocks")
    sources = [rf"\null\vspace{{{gap}pt}}\par{narrow.to_latex()}" for gap in range(0, 560, 9)]
    sources += [wide.to_latex(), blocks.to_latex(), wide.to_latex(landscape=True)]
    sources.append(blocks.to_latex(longtable=True, landscape=True))
    assert compile_cleanly(article(sources, 12, r"\usepackage{rotating,pdflscape}"), tmp_path) == []
    with_rows = [page for page in pages_of(tmp_path) if re.search(r"Observations|Group weights|\(0\.\d+\)", page)]
    assert len(with_rows) > len(sources)
    assert [page for page in with_rows if "Head" not in page] == []


@needs_tex
def test_all_latin_script_compiles_with_the_packages_that_the_table_names(fits, tmp_path):
    characters = [chr(code) for code in range(0xA0, 0x10000)]
    latin = [c for c in characters if c < "\u0370" or "\u2000" <= c < "\u20c0" or "LATIN" in unicodedata.name(c, "")]
    notes = [" ".join(latin[start : start + 150]) for start in range(0, len(latin), 150)]
    text = "Śląskie «x» Nguyễn Phường Ħamrun e\u0328\u0301"
    tables = [gqr.table(fits["md"], keep="d", labels={"d": text}, caption=text, notes=note) for note in notes]
    with pytest.warns(gqr.GqrWarning, match="pdfLaTeX has no"):
        sources = [table.to_latex() for table in tables]
    assert "U+" not in gqr.table(fits["md"], caption=text).to_latex()
    first = gqr.table(fits["md"], labels={"d": "Śląskie «x»"}).to_latex()
    assert compile_cleanly(with_what_it_needs(first), tmp_path) == []
    whole = article(sources, preamble=r"\usepackage[T1]{fontenc}\usepackage{lmodern}")
    assert compile_cleanly(whole.replace(r"\end{document}", r"\listoftables\end{document}"), tmp_path) == []


@needs_tex
@pytest.mark.parametrize("guide", ["trial", "state-policies", "instrument"])
def test_the_guides_tables_compile_with_what_they_say_they_need(guide, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = (Path(__file__).parents[3] / "docs" / f"{guide}.md").read_text(encoding="utf-8")
    scope = {}
    for code in re.findall(r"^```python\n(.*?)^```$", page, re.DOTALL | re.MULTILINE):
        exec(code, scope)
    pyplot.gcf().savefig("figure.pdf")
    pyplot.close("all")
    sources = [path.read_text(encoding="utf-8") for path in tmp_path.glob("*.tex")]
    assert len(sources) > 1
    for source in sources:
        assert compile_cleanly(with_what_it_needs(source), tmp_path) == []
        assert len(pages_of(tmp_path)) == 1
    assert compile_cleanly(article([r"\includegraphics[width=.9\linewidth]{figure.pdf}"]), tmp_path) == []


def test_a_letter_that_would_print_as_its_code_gives_a_warning(fits):
    with pytest.warns(gqr.GqrWarning, match=r"no ƙ and prints a code such as \[U\+0199\]"):
        gqr.table(fits["md"], labels={"d": "ƙasa"}).to_latex()


def test_a_long_stub_does_not_part_an_estimate_from_its_error(fits):
    source = gqr.table(fits["md"], keep="d", quantiles=0.5, labels={"d": "Change in Chinese imports per worker"})
    estimate, error = fits["md"].params.loc["d", 0.5], fits["md"].std_errors.loc["d", 0.5]
    assert re.search(rf"Chinese imports & {estimate:.3f}.*\nper worker & \({error:.3f}\)", source.to_latex())


@needs_tex
@pytest.mark.parametrize("show", ["se", "ci"])
def test_nine_specifications_stay_legible_in_a_plain_article(fits, show, tmp_path):
    named = {f"Model {kind}": fits["md"] for kind in "ABCDEFGHI"}
    source = gqr.table(named, keep="d", show=show, statistics=["observations"]).to_latex()
    assert source.count(r"\toprule") == 1
    tabular = re.search(r"\\footnotesize\n.*\\end\{tabular\}\}", source, re.DOTALL).group()
    measured = r"\renewcommand\resizebox[3]{\sbox0{#3}\typeout{Width \the\wd0}}" + tabular
    assert compile_cleanly(article([measured]), tmp_path) == []
    [width] = re.findall(r"Width ([\d.]+)pt", (tmp_path / "t.log").read_text(errors="replace"))
    assert 8 * 345 / float(width) > 7  # 8-point type, scaled to a line of 345 points


def test_setting_a_table_takes_work_in_proportion_to_its_quantiles(people, monkeypatch):
    entries = []
    set_entry = Tabular._entry
    monkeypatch.setattr(Tabular, "_entry", lambda self, span: entries.append(span) or set_entry(self, span))
    counts = []
    for size in (19, 190):
        fit = textbook.clp("y ~ 1 | d", people, group="g", quantiles=[0.1 + 0.8 * k / size for k in range(size)])
        entries.clear()
        for shown in (fit, [fit] * 9):
            gqr.table(shown).to_latex()
        counts.append(len(entries))
    assert counts[1] < 15 * counts[0]
