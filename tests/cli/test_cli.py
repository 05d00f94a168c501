import re
import subprocess
import sys

import pytest

import gqr
from gqr.cli import main


@pytest.fixture
def path(people, tmp_path):
    people.to_csv(tmp_path / "people.csv", index=False)
    return str(tmp_path / "people.csv")


def test_the_demo_says_that_it_is_simulated_and_finds_the_truth(capsys):
    assert main(["demo"]) == 0
    out, err = capsys.readouterr()
    rows = [
        [float(number) for number in re.findall(r"[\d.]+", line)]
        for line in out.splitlines()
        if re.match(r" +0\.\d\d ", line)
    ]
    assert (out.startswith("Simulated data"), len(rows), err) == (True, 5, "")
    for _, truth, *found in rows:
        assert [abs(estimate - truth) < 3 * error for estimate, error in zip(found[::2], found[1::2], strict=True)] == [
            True,
            True,
            True,
            False,
        ]


@pytest.mark.parametrize(
    "flags",
    [
        ["--group", "state,year", "--quantiles", "0.2,0.6"],
        ["--group", "state", "year", "--quantiles", "0.6", "0.2"],
        ["--group=state:year", "--quantiles", "[0.2, 0.6]"],
    ],
)
def test_fit_prints_what_the_library_does(people, path, flags, capsys):
    assert (
        main(
            [
                "fit",
                "y ~ x | d ~ z",
                path,
                *flags,
                "--cluster",
                "state",
                "--weights",
                "w",
                "--model",
                "within",
                "--at",
                "x=1",
            ]
        )
        == 0
    )
    expected = gqr.compare(
        "y ~ x | d ~ z",
        people,
        group=["state", "year"],
        quantiles=[0.2, 0.6],
        cluster="state",
        weights="w",
        model="within",
        at={"x": 1},
    )
    assert capsys.readouterr() == (f"{expected}\n", "")


def test_files_go_by_extension_and_warnings_to_stderr(path, tmp_path, capsys):
    outputs = [f"--out={tmp_path}/{name}" for name in ("t.tex", "f.pdf")]
    assert main(["fit", "y ~ age | d", path, "--group", "g", "--method", "clp", "--at", "zero", *outputs]) == 0
    assert capsys.readouterr().err.startswith("gqr: warning: Group effects are taken")
    assert r"\toprule" in (tmp_path / "t.tex").read_text()
    assert (tmp_path / "f.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--cluster", "stat"], "Did you mean 'state'"),
        (["--quantiles", "10,50"], "fractions"),
        (["--quantiles", "low"], "'low'"),
        (["--method", "clp", "--model", "within"], "--model is for --method md"),
        (["--out", "t.odt"], ".tex"),
        (["--out", "{path}"], "overwrite the data"),
        (["--at", "40"], "age=40"),
    ],
)
def test_bad_input_exits_with_one_short_message(path, flags, message, capsys):
    assert main(["fit", "y ~ x | d", path, "--group", "g", *(flag.format(path=path) for flag in flags)]) == 1
    out, err = capsys.readouterr()
    assert (out, err.count("\n"), message in err) == ("", 1, True)


@pytest.mark.parametrize(
    ("words", "code", "start"),
    [
        (["--version"], 0, f"gqr {gqr.__version__}"),
        (["fit", "--help"], 0, "usage: gqr fit"),
        (["fit"], 2, "gqr: error"),
        (["fit", "y ~ x", "none.csv"], 1, "gqr: error: There is no file"),
    ],
)
def test_it_runs_as_a_program(words, code, start):
    done = subprocess.run([sys.executable, "-m", "gqr", *words], capture_output=True, text=True, check=False)
    assert (done.returncode, (done.stdout + done.stderr).startswith(start)) == (code, True)


def test_by_sets_subsamples_side_by_side(people, path, tmp_path, capsys):
    flags = ["--group", "g", "--by", "female", "--keep", "d", "--small-sample", "jackknife"]
    outputs = ["--out", str(tmp_path / "t.csv"), "--out", str(tmp_path / "f.png")]
    assert main(["fit", "y ~ x | c + d", path, "--method", "md", *flags, *outputs]) == 0
    fits = {
        f"female = {sex}": gqr.md("y ~ x | c + d", rows, group="g", small_sample="jackknife")
        for sex, rows in people.groupby("female")
    }
    assert (tmp_path / "t.csv").read_bytes().decode("utf-8-sig") == gqr.table(fits, keep="d").to_csv()
    out = capsys.readouterr().out
    assert "Intercept" not in out
    assert all(f"({fit.std_errors.loc['d', 0.5]:.3f})" in out for fit in fits.values())


def test_by_gives_each_method_a_panel(path, tmp_path):
    flags = ["--group", "g", "--by", "female", "--quantiles", "0.5", "--out", str(tmp_path / "t.txt")]
    assert main(["fit", "y ~ 1 | d", path, *flags]) == 0
    assert re.findall("Panel .: (.*)", (tmp_path / "t.txt").read_text()) == ["CLP", "MD", "Chen"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--by", "x"], "1 to 20 values"),
        (["--by", "femal"], "Did you mean"),
        (["--by", "year", "--cluster", "year"], "For year = 2000"),
        (["--keep", "d,cc"], "'cc'"),
    ],
)
def test_a_bad_by_or_keep_says_why(path, flags, message, capsys):
    assert main(["fit", "y ~ x | c + d", path, "--group", "g", "--method", "md", *flags]) == 1
    assert message in capsys.readouterr().err
