"""A formula computes values and does nothing else, whether it is typed or comes from a saved file."""

import io
import zipfile

import numpy as np
import pandas as pd
import pytest
import textbook

import gqr

RANDOM = np.random.default_rng(0)
DATA = pd.DataFrame({"g": np.arange(8).repeat(25), "x": RANDOM.uniform(1, 3, 200), "y": RANDOM.normal(size=200)})
DATA["word"] = RANDOM.choice(["ab", "Cd"], 200)
DATA["day"] = pd.Timestamp("2020") + pd.to_timedelta(RANDOM.integers(0, 300, 200), "D")
CONTEXT = {"pd": pd, "table": DATA, "top": np.float64(2), "half": lambda x, out=2: x / out}


def first_stage(term):
    return textbook.first_stage(f"y ~ {term}", DATA, group="g", quantiles="mean", context=CONTEXT)


@pytest.mark.parametrize(
    "code",
    [
        *("x.to_csv(MARKER)", "x.values.tofile(MARKER)", "x.values.dump(MARKER)", "x.\uff54o_csv(MARKER)"),
        *("np.save(MARKER, x)", "np.savetxt(MARKER, x)", "np.lib.format.open_memmap(MARKER)", "np.load(MARKER)"),
        *("table.to_csv(MARKER)", "top.tofile(MARKER)", "pd.read_pickle(MARKER)", "pd.Series.to_csv(x, MARKER)"),
        *("x.apply('to_csv', args=(MARKER,))", "x.agg('to_csv', 0, MARKER)", "x.transform('to_' + 'csv')"),
        *("x.agg(['to_csv'])", "x.agg({'a': 'to_csv'})", "x.agg(func='to_csv')", "x.apply(*['to_csv'])"),
        *("x.groupby(g).apply('to_csv', MARKER)", "x.apply(word.iloc[0])", "x.apply(str('to_csv'))"),
        *("x.map(x.to_csv)", "x.pipe(np.log)", "x.map(lambda x: x.to_csv(MARKER))", "x.where(lambda x: x > 1)"),
        *("x.map(lambda x, y=x.to_csv(MARKER): x)", "x.to_frame().eval('1')", "x.rolling(2, win_type='a')"),
        *("x.__class__", "half.__globals__", "x._mgr", "np.log.__self__", "'{0.__class__}'.format(x)"),
        *("x.values.view('O')", "x.values.ctypes", "(np).save(MARKER, x)", "[np][0].save(MARKER, x)", "I(np)"),
        *("[np.log][0](x)", "[x for x in x]", "(lambda: x)()", "np.add.at(x, 0, 1)", "np.vectorize(half)(x)"),
        *("np.log(x, out=y)", "x.fillna(0, inplace=True)", "center(x, _state={})", "contr.sum.mro()"),
    ],
)
def test_anything_but_listed_names_is_refused_before_it_runs(code, tmp_path):
    with pytest.raises(gqr.FormulaError, match="context="):
        first_stage(f"I(x + 0 * np.size({code}))".replace("MARKER", repr((tmp_path / "marker").as_posix())))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("term", "values"),
    [
        ("np.maximum.reduce([x, 2 * y])", np.maximum(DATA.x, 2 * DATA.y)),
        ("np.interp(x, [1, 2, 3], [0, 1, 5])", np.interp(DATA.x, [1, 2, 3], [0, 1, 5])),
        ("I(x.clip(upper=top).astype(np.float64) * np.pi)", DATA.x.clip(upper=2) * np.pi),
        ("I(x - x.groupby(word).transform('mean'))", DATA.x - DATA.groupby("word").x.transform("mean")),
        ("x.apply(np.log)", np.log(DATA.x)),
        ("x.map(half)", DATA.x / 2),
        ("half(x, out=4)", DATA.x / 4),
        ("x.apply(lambda x: x * x)", DATA.x**2),
        ("word.map({'ab': 1, 'Cd': 3})", DATA.word.map({"ab": 1, "Cd": 3})),
        ("I(word.str.lower().str[0] == 'c')", DATA.word == "Cd"),
        ("I(day.dt.month)", DATA.day.dt.month),
        ("pd.qcut(x, 4, labels=False)", pd.qcut(DATA.x, 4, labels=False)),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_ordinary_functions_run_from_a_saved_file(term, values, tmp_path):
    first_stage(term).save(tmp_path / "stage.gqr")
    loaded = gqr.FirstStage.load(tmp_path / "stage.gqr", context=CONTEXT)
    plain = DATA.assign(z=1.0 * values)
    expected = textbook.first_stage("y ~ z", plain, group="g", quantiles="mean").fitted(plain)
    np.testing.assert_allclose(loaded.fitted(DATA), expected, atol=1e-10)


def edited(folder, suffix, edit):
    first_stage("I(x + 0)").save(folder / "saved.gqr")
    with zipfile.ZipFile(folder / "saved.gqr") as source, zipfile.ZipFile(folder / "edited.gqr", "w") as target:
        for name in source.namelist():
            target.writestr(name, edit(source.read(name)) if name.endswith(suffix) else source.read(name))
    return folder / "edited.gqr"


def test_an_edited_formula_writes_no_file(tmp_path):
    marker = tmp_path / "marker"
    term = f"I(x + 0 * np.size(x.to_csv('{marker.as_posix()}')))".encode()
    stage = gqr.FirstStage.load(edited(tmp_path, ".json", lambda text: text.replace(b"I(x + 0)", term)))
    with pytest.raises(gqr.FormulaError, match=r"cannot use \.to_csv"):
        stage.fitted(DATA)
    assert not marker.exists()


def test_a_pickled_array_is_not_unpickled(tmp_path):
    marker = tmp_path / "marker"

    class Touches:
        def __reduce__(self):
            return marker.touch, ()

    pickled = io.BytesIO()
    np.save(pickled, np.array([Touches()]))
    with pytest.raises(gqr.FileError, match="damaged"):
        gqr.FirstStage.load(edited(tmp_path, "sizes.npy", lambda _: pickled.getvalue()))
    assert not marker.exists()
