"""The trade replication, on simulated wages over simulated and real zones and crosswalks."""

import numpy as np
import pandas as pd
import pytest
from expected import leveraged
from planted import assert_recovers

import gqr
from gqr.cli import main
from gqr.replicate.china_trade.data import read_trade_data
from gqr.replicate.china_trade.study import FORMULA, OPTIONS
from gqr.replicate.china_trade.workers import read_workers

TREATMENT = "d_tradeusch_pw"


@leveraged
def test_the_real_mean_wage_effects_and_a_planted_curve_over_the_real_zones(data_file, tmp_path):
    found = gqr.replicate.adh(
        tmp_path, workfile=data_file("workfile_china.dta"), shares=data_file("adh_shares.parquet")
    )
    by_sector = [fits["sectors"].std_errors.loc[TREATMENT].item() for fits in found.results["mean_errors"].values()]
    np.testing.assert_allclose(by_sector, [0.3132043, 0.3012970, 0.3409644], rtol=1e-6)  # ShiftShareSE's
    for name in ("mean_effects", "quantile_effects"):
        assert all(head in (tmp_path / f"{name}.tex").read_text("utf-8") for head in ("default", "Shift-share"))
    means = {
        name: fit.tidy().set_index("term").loc[TREATMENT, ["estimate", "std_error"]].tolist()
        for name, fit in found.results["means"].items()
    }
    assert {name: np.round(pair, 3).tolist() for name, pair in means.items()} == {
        "All": [-0.759, 0.253],
        "Men": [-0.892, 0.294],
        "Women": [-0.614, 0.237],
    }
    assert_recovers(found.results["quantiles"]["All"], TREATMENT, lambda u: -1.4 + 1.2 * u)
    assert "Real data" in (tmp_path / "mean_effects.tex").read_text("utf-8")
    assert "Simulated wages" in (tmp_path / "quantile_effects.tex").read_text("utf-8")


@pytest.mark.parametrize("real_zones", [False, True])
@leveraged
def test_the_quantile_file_and_the_micro_file_give_the_same_curves(real_zones, data_file, tmp_path):
    zones = gqr.read(data_file("workfile_china.dta")) if real_zones else gqr.simulate.trade_zones()
    wages, parts = gqr.simulate.trade_wages(zones, rows=1_000_000), []
    for code in ("all", "f", "m"):
        rows = wages.data if code == "all" else wages.data[wages.data.sex == code]
        levels = 100 * gqr.first_stage(
            "log_wage ~ 1",
            rows,
            group=["year", "czone"],
            weights="weight",
            quantiles=np.arange(1, 20) / 20,
            bias_correction=False,
        ).to_frame().set_index(["year", "czone"])
        changes = pd.concat(
            {1990: levels.loc[2000] - levels.loc[1990], 2000: (levels.loc[2007] - levels.loc[2000]) * 10 / 7},
            names=["yr"],
        )
        parts.append(
            zones.merge(changes.set_axis([f"d_p{p}_lnwkwage" for p in range(5, 100, 5)], axis=1).reset_index()).assign(
                **{"class": code}
            )
        )
    pd.concat(parts).to_csv(tmp_path / "quantiles.csv", index=False)
    from_file = gqr.replicate.adh(tmp_path / "a", quantile_file=tmp_path / "quantiles.csv", simulated=True)
    from_micro = gqr.replicate.adh(
        tmp_path / "b", workfile=zones, micro=wages.data.assign(sex=2 - wages.data.sex.cat.codes), simulated=True
    )
    for name, fit in from_micro.results["quantiles"].items():
        np.testing.assert_allclose(
            from_file.results["quantiles"][name].params.loc[TREATMENT], fit.params.loc[TREATMENT], atol=1e-5
        )
    assert_recovers(from_micro.results["quantiles"]["All"], TREATMENT, lambda u: wages.truth(TREATMENT, u))
    assert "Real" not in from_file.summary + from_micro.summary


@pytest.mark.parametrize("real", [False, True])
@leveraged
def test_workers_by_puma_give_the_estimates_of_workers_by_zone(real, data_file, tmp_path, capsys):
    if real:
        given = {
            "workfile": data_file("workfile_china.dta"),
            "crosswalks": [data_file(f"cw_puma{year}_czone.dta") for year in (1990, 2000)],
        }
        frames = gqr.read(given["workfile"]), [gqr.read(path) for path in given["crosswalks"]]
        files = given | gqr.simulate.trade_files(tmp_path, *frames, rows=100_000)
    else:
        files = gqr.simulate.trade_files(tmp_path, rows=100_000)
    workers = pd.read_csv(files["micro"], float_precision="round_trip")
    assert set(workers.YEAR) == {1990, 2000, 2006, 2007, 2008}
    workers["key"] = 10_000 * workers.STATEFIP + workers.PUMA
    early, late = (pd.read_stata(path) for path in files["crosswalks"])
    split = pd.concat(
        [
            workers[workers.YEAR == 1990].merge(early, left_on="key", right_on="puma1990"),
            workers[workers.YEAR > 1990].merge(late, left_on="key", right_on="puma2000"),
        ]
    )
    assert len(split) > 1.1 * len(workers)
    by_zone = split[["czone", "log_wage"]].assign(
        year=split.YEAR.replace([2006, 2008], 2007), sex=split.SEX, weight=split.PERWT * split.afactor
    )
    clean = gqr.replicate.adh(tmp_path / "clean", workfile=files["workfile"], micro=by_zone, simulated=True)
    published = gqr.replicate.adh(tmp_path / "published", **files)
    for sample, fit in clean.results["quantiles"].items():
        pd.testing.assert_frame_equal(published.results["quantiles"][sample].tidy(), fit.tidy())
        chen = [found.results["beyond"][sample]["chen"].params for found in (published, clean)]
        pd.testing.assert_frame_equal(*chen)

    note = "Simulated wages, over real zones." if real else "Simulated data."
    for name in ("summary.txt", "quantile_effects.tex", "beyond_chen.tex"):
        assert note in (tmp_path / "published" / name).read_text()
    assert ("Real data." in (tmp_path / "published" / "mean_effects.tex").read_text("utf-8")) == real
    if not real:
        flags = ["--workfile", files["workfile"], "--micro", files["micro"], "--crosswalks", *files["crosswalks"][::-1]]
        assert main(["replicate", "adh", *map(str, flags), "--out", str(tmp_path)]) == 0
        assert capsys.readouterr().out.startswith(published.summary)


@leveraged
def test_chen_and_the_tests_tell_a_sloping_effect_from_a_constant_one(tmp_path):
    zones = gqr.simulate.trade_zones().assign(timepwt48=1.0)
    random = np.random.default_rng(0)
    quantiles = np.arange(1, 20) / 20
    names = [f"d_p{percent}_lnwkwage" for percent in range(5, 100, 5)]
    effects = {"all": quantiles - 1, "f": np.full(19, -0.5), "m": quantiles - 1}
    changes = {
        code: np.outer(zones[TREATMENT], effect) + random.normal(size=(len(zones), 19))
        for code, effect in effects.items()
    }
    file = pd.concat(
        zones.join(pd.DataFrame(changes[code], columns=names)).assign(**{"class": code}) for code in effects
    )
    found = gqr.replicate.adh(tmp_path, quantile_file=file, simulated=True)
    beyond = found.results["beyond"]
    for method in ("clp", "chen"):
        assert beyond["All"]["constant"][method].p_value < 0.001
        assert beyond["Women"]["constant"][method].p_value > 0.01
    cells = beyond["All"]["chen"].tidy().query("term == @TREATMENT")
    assert np.sqrt(np.mean((cells.estimate - (cells["quantile"] - 1)) ** 2)) < 1.5 * cells.std_error.mean() < 0.1
    outcomes = dict(zip(quantiles, names, strict=True))
    direct = gqr.second_stage(FORMULA, file[file["class"] == "m"], outcomes=outcomes, method="chen", **OPTIONS)
    pd.testing.assert_frame_equal(beyond["Men"]["chen"].params, direct.params)


def test_a_quantile_file_that_lacks_columns_or_repeats_a_zone_is_refused(tmp_path):
    zones = gqr.simulate.trade_zones()
    with pytest.raises(gqr.DataError, match="class, d_p5_lnwkwage"):
        gqr.replicate.adh(tmp_path, quantile_file=zones)
    zones = zones.assign(**{f"d_p{percent}_lnwkwage": 1.0 for percent in range(5, 100, 5)})
    with pytest.raises(gqr.DataError, match="repeats czone=100, yr=1990, class=m"):
        gqr.replicate.adh(tmp_path, quantile_file=pd.concat(zones.assign(**{"class": c}) for c in ("all", *"fmm")))


# Reading, on a few workers in Louisiana.

WORKERS = pd.DataFrame(
    {
        "year": [1990, 2000, 2008],
        "statefip": 22,
        "puma": [100, 1801, 200],
        "perwt": 10,
        "sex": [1, 2, 1],
        "log_wage": [5.0, 6.0, 7.0],
    }
)
CROSSWALKS = [
    pd.DataFrame({"puma1990": 220100, "czone": [3300, 3400], "afactor": [0.25, 0.75]}),
    pd.DataFrame({"puma2000": [221801, 220200, 20100], "czone": [3300, 3400, 34101], "afactor": 1.0}),
]


def read(workers=WORKERS, crosswalks=CROSSWALKS):
    return read_workers(workers, crosswalks, pd.Series([3300, 3400]))


def with_row(**values):
    return pd.concat([WORKERS, WORKERS.iloc[-1:].assign(**values)], ignore_index=True)


def test_a_weight_is_split_over_the_zones_of_that_years_crosswalk():
    rows = read(with_row(year=2006, puma=77777)).rows
    assert rows[["year", "czone", "weight"]].to_numpy().tolist() == [
        [1990, 3300, 2.5],
        [1990, 3400, 7.5],
        [2000, 3300, 10],
        [2007, 3400, 10],
        [2007, 3300, 10],
    ]
    assert read([WORKERS.iloc[:1], WORKERS.iloc[1:]]).rows.equals(read().rows)


def test_workers_already_joined_to_the_crosswalks_are_weighted_by_afactor():
    joined = WORKERS.iloc[[0, 0, 1, 2]].assign(czone=[3300, 3400, 3300, 3400], afactor=[0.25, 0.75, 1, 1])
    assert read(joined, None).rows.weight.tolist() == [2.5, 7.5, 10, 10]
    assert read(joined.assign(weight=3), None).rows.weight.tolist() == [3] * 4
    with pytest.raises(gqr.DataError, match="would count fully in each"):
        read(joined.drop(columns="afactor"), None)


def test_frames_from_the_simulators_are_known_as_simulated_without_being_told():
    zones = gqr.simulate.trade_zones()
    workers = gqr.simulate.trade_wages(zones, rows=1000).data
    data = read_trade_data(zones, None, workers, None, simulated=False, seed=0)
    assert data.zone_note == data.wage_note == "Simulated data."


def test_the_pumas_merged_after_katrina_lie_in_one_zone(data_file):
    crosswalk = gqr.read(data_file("cw_puma2000_czone.dta"))
    assert crosswalk.czone[crosswalk.puma2000.isin([221801, 221802, 221905])].tolist() == [3300] * 3


@pytest.mark.parametrize(
    ("values", "reason"),
    [
        ({"statefip": 72}, "statefip is 72, which the crosswalks lack"),
        ({"statefip": 2, "puma": 100}, "the workfile lacks its zones"),
        ({"log_wage": np.nan}, "log_wage is missing"),
        ({"log_wage": -np.inf}, "log_wage is -inf, a wage of zero"),
        ({"perwt": 0}, "perwt is 0"),
    ],
)
def test_a_worker_who_cannot_be_used_is_counted(values, reason):
    workers = read(with_row(**values))
    assert +workers.tally.dropped == {reason: 1}
    assert workers.rows.equals(read().rows)


@pytest.mark.parametrize(
    ("workers", "crosswalks", "message"),
    [
        (with_row(year=2005), CROSSWALKS, "year is 2005"),
        (with_row(log_wage=450), CROSSWALKS, "must be the log of the weekly wage"),
        (with_row(perwt=-1), CROSSWALKS, "perwt is -1"),
        (with_row(sex=0), CROSSWALKS, "sex is 0"),
        (with_row(puma=220200), CROSSWALKS, "the code within the state"),
        (with_row(puma=100), CROSSWALKS, "puma is 220100 .* that year's crosswalk"),
        (WORKERS.iloc[1:], CROSSWALKS, "has none in 1990"),
        (WORKERS.assign(sex=1), CROSSWALKS, "no women"),
        ([WORKERS, WORKERS], CROSSWALKS, "Give each year once"),
        (WORKERS.assign(czone=3300), CROSSWALKS, "split them a second time"),
        (WORKERS, None, "Give Autor and Dorn's"),
        (WORKERS, CROSSWALKS[0], "Give two crosswalks"),
        (WORKERS, [CROSSWALKS[0].assign(afactor=[25, 75]), CROSSWALKS[1]], "a share from 0 to 1"),
        (WORKERS, [CROSSWALKS[0].assign(afactor=1), CROSSWALKS[1]], "add up to at most 1"),
    ],
)
def test_workers_or_crosswalks_that_cannot_be_right_are_refused(workers, crosswalks, message):
    with pytest.raises(gqr.GqrError, match=message):
        read(workers, crosswalks)
