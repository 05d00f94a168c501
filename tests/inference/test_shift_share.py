"""Shift-share errors, against ShiftShareSE and against the formula on simulated zones."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gqr

ZONES, SECTORS = 150, 30
CONTROLS = "t2 + l_shind_manuf_cbp + l_sh_popedu_c + l_sh_popfborn + l_sh_empl_f + l_sh_routine33 + l_task_outsource"
# From ivreg_ss of ShiftShareSE 1.1.0.9000: whether sectors are clustered, the AKM error, and the AKM0 interval.
REFERENCE = {
    False: {
        "d_sh_empl": (0.210117967288795, -1.40133065479623, -0.419822344505221),
        "d_avg_lnwkwage": (0.27448606459131, -1.47854041722394, -0.231952343236317),
    },
    True: {
        "d_sh_empl": (0.240373044980654, -1.69032404710752, -0.389313219498098),
        "d_sh_empl_mfg": (0.126150058193241, -1.0131374307458, -0.363334277132374),
        "d_avg_lnwkwage": (0.313204301440694, -1.76737531822231, -0.165389937548075),
        "d_avg_lnwkwage_f": (0.301296974196856, -1.71771009508692, -0.11202197610752),
        "d_avg_lnwkwage_m": (0.340964375244562, -1.89667185728111, -0.185839831292518),
    },
}


@pytest.mark.parametrize("are_clustered", [False, True])
def test_the_trade_study_has_the_authors_errors_and_intervals(data_file, are_clustered):
    zones, long = pd.read_csv(data_file("adh_zones.csv")), pd.read_parquet(data_file("adh_shares.parquet"))
    shares = long.pivot_table("share", ["czone", "t2"], "sector", fill_value=0)
    shares = shares.reindex(pd.MultiIndex.from_frame(zones[["czone", "t2"]]), fill_value=0)
    cases = REFERENCE[are_clustered]
    outcomes = dict(zip(np.arange(1, 10) / 10, cases, strict=False))  # Each outcome stands in for a quantile.
    formula = f"~ {CONTROLS} + fe(division) | shock ~ IV"
    fit = gqr.second_stage(formula, zones, outcomes=outcomes, group_weights="weights", cluster="statefip")
    found = fit.shift_share(shares, long.groupby("sector").sic.first() // 10 if are_clustered else None)
    errors, *ends = np.transpose(list(cases.values()))
    np.testing.assert_allclose(found.std_errors.loc["shock"], errors, rtol=1e-6)
    level = 2 * stats.t.cdf(stats.norm.ppf(0.975), found.n_clusters - 1) - 1  # The authors take the normal's 1.96.
    intervals = found.tidy(level).set_index("term").loc["shock", ["conf_low", "conf_high"]]
    np.testing.assert_allclose(intervals.T, ends, rtol=1e-6)


@pytest.fixture(scope="module")
def study():
    """Simulated zones, their shares, and 30 workers in each."""
    random = np.random.default_rng(0)
    shares = pd.DataFrame(random.dirichlet(np.full(SECTORS, 0.3), ZONES), pd.Index(np.arange(ZONES) + 7, name="zone"))
    zones = pd.DataFrame({"z": shares @ random.uniform(-1, 1, SECTORS), "c": random.normal(size=ZONES)})
    zones["d"] = zones.z + 0.05 * random.normal(size=ZONES)
    zones["effect"] = zones.d + zones.c + shares @ random.normal(size=SECTORS)
    workers = zones.loc[zones.index.repeat(30)].reset_index()
    workers["age"], noise = random.normal(size=(2, len(workers)))
    workers["w"] = random.uniform(1, 2, len(workers))
    return zones.reset_index(), shares, workers.assign(y=workers.effect + workers.age + noise)


@pytest.mark.parametrize("small_sample", [False, True, "auto"])
@pytest.mark.parametrize(("formula", "term"), [("y ~ 1 | c | d ~ z", "d"), ("y ~ 1 | c + z", "z")])
@pytest.mark.filterwarnings("ignore:Few effective clusters")
def test_md_has_the_errors_of_the_formula(study, formula, term, small_sample):
    zones, shares, workers = study
    chosen = {"group": "zone", "weights": "w", "quantiles": "mean", "small_sample": small_sample}
    fit = gqr.md(formula, workers, **chosen)
    found = fit.shift_share(shares.iloc[::-1].assign(empty=0.0), [*np.arange(SECTORS) // 2, 99], term=term)

    sums = workers.assign(wy=workers.w * workers.y).groupby("zone")[["w", "wy"]].sum()
    root = np.sqrt(sums.w.to_numpy())[:, None]
    controls, weighted = root * np.column_stack([np.ones(ZONES), zones.c]), root * shares.to_numpy()
    columns = root * np.column_stack([sums.wy / sums.w, zones[term], zones.z])
    y, x, z = (columns - controls @ np.linalg.lstsq(controls, columns)[0]).T
    influences = np.linalg.lstsq(weighted, z)[0] * (weighted.T @ (y - x * (z @ y) / (z @ x))) / (z @ x)
    error = np.linalg.norm(influences.reshape(-1, 2).sum(axis=1)) * np.sqrt(15 / 14 if small_sample is True else 1)
    row = found.tidy().set_index("term").loc[term]
    assert (row.std_error, row.df) == (pytest.approx(error), 14 if small_sample else np.inf)
    pd.testing.assert_frame_equal(found.params, fit.params)
    assert found.std_errors.drop(term).isna().all(axis=None)


@pytest.mark.parametrize(("estimator", "slopes"), [(gqr.md, "own"), (gqr.md, "common"), (gqr.clp, "own")])
def test_bands_tests_and_files_work_on_it(study, estimator, slopes, tmp_path):
    _, shares, workers = study
    fit = estimator("y ~ age | c | d ~ z", workers, group="zone", quantiles=[0.25, 0.75], slopes=slopes)
    found = fit.shift_share(shares.reset_index())
    band, pointwise = found.uniform_band("d"), found.tidy().query("term == 'd'").reset_index()
    assert (band.conf_low < pointwise.conf_low).all()
    assert pointwise.p_value.min() <= found.test("d").p_value + 1e-3
    covariance = found.vcov("d").to_numpy()
    contrast = found.contrast({("d", 0.75): 1, ("d", 0.25): -1})
    assert contrast.std_error**2 == pytest.approx([1, -1] @ covariance @ [1, -1])
    found.save(tmp_path / "fit.gqr")
    loaded = gqr.Results.load(tmp_path / "fit.gqr")
    assert (str(loaded), loaded.test("d", "constant")) == (str(found), found.test("d", "constant"))
    note = gqr.table(loaded).to_csv()
    assert "shift-share formula, clustered by sector. Tests with shift-share errors impose the null" in note
    once, twice = (found.combine({"d": {"d": weight}}) for weight in (1, 2))
    pd.testing.assert_frame_equal(gqr.difference(twice, once).std_errors, once.std_errors)


def test_a_second_stage_takes_the_rows_in_order_and_skips_those_dropped(study):
    zones, shares, _ = study
    chosen = {"outcomes": {"mean": "effect"}}
    holed = gqr.second_stage("~ z", zones.assign(effect=zones.effect.mask(zones.index < 5)), **chosen)
    shorter = gqr.second_stage("~ z", zones[5:], **chosen)
    pd.testing.assert_frame_equal(holed.shift_share(shares).tidy(), shorter.shift_share(shares[5:]).tidy())
    with pytest.raises(gqr.DataError, match="145 rows"):
        shorter.shift_share(shares)
    with pytest.raises(gqr.DataError, match="no sum of these shares"):
        holed.shift_share(shares[::-1])


def test_refusals(study):
    _, shares, workers = study
    fit = gqr.md("y ~ age | c + z", workers, group="zone", quantiles="mean")
    assert fit.shift_share(shares, term="z").std_errors.loc["z"].item() > 0
    many = pd.DataFrame(np.random.default_rng(0).random((ZONES, ZONES)), shares.index)
    for arguments, term, message in [
        ((shares,), None, "Say which term"),
        ((shares,), "age", "one value in each group"),
        ((shares,), "c", "no sum of these shares"),
        ((shares[1:],), "z", "no row for 1 group"),
        ((shares.mask(shares < 0.01),), "z", "fillna"),
        ((shares, {0: "a"}), "z", "no cluster for 1"),
        ((shares, [0] * SECTORS), "z", "two clusters"),
        ((many,), "z", "fewer sectors than groups"),
    ]:
        with pytest.raises(gqr.GqrError, match=message):
            fit.shift_share(*arguments, term=term)
