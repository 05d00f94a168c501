"""Chinese import competition and the distribution of local wages: CLP's section 6.

The design is Autor, Dorn and Hanson's (2013): 722 commuting zones over 1990-2000 and 2000-07. All the estimation is
here. data.py reads the inputs, and report.py draws and tabulates.
"""

from typing import Any

import numpy as np
import pandas as pd

import gqr
from gqr import options
from gqr.io.writing import PathLike
from gqr.replicate.china_trade.data import MEANS, PERCENTS, TradeData, read_trade_data
from gqr.replicate.china_trade.report import report
from gqr.replicate.china_trade.shares import SectorShares, read_shares
from gqr.replicate.output import Folder, Replication, StudyFits
from gqr.simulate.trade import CONTROLS, INSTRUMENT, TREATMENT

FORMULA = f"~ {' + '.join(CONTROLS)} | {TREATMENT} ~ {INSTRUMENT}"
OPTIONS: dict[str, Any] = {"group_weights": "timepwt48", "cluster": "statefip", "small_sample": False}
QUANTILES = np.array(PERCENTS) / 100


def quantile_changes(workers: pd.DataFrame, zones: pd.DataFrame) -> pd.DataFrame:
    """Step 1: each zone's wage quantiles, as changes a decade in log points, beside the zone's own columns."""
    levels = gqr.first_stage(
        "log_wage ~ 1", workers, group=["czone", "year"], weights="weight", quantiles=QUANTILES, bias_correction=False
    )
    changes = 100 * levels.change("year", per=10).set_index(["czone", "year"]).rename_axis(["czone", "yr"])
    # A zone without wages stays in, so that the fit counts it as dropped.
    return zones.merge(changes.reset_index(), how="left", on=["czone", "yr"])


def fit_mean(zones: pd.DataFrame, outcome: str, **other: Any) -> gqr.Results:
    """Autor, Dorn and Hanson's own regression: CLP's equation (9)."""
    return gqr.second_stage(FORMULA, zones, outcomes={"mean": outcome}, **OPTIONS | other)


def fit_clp(changes: pd.DataFrame, **other: Any) -> gqr.Results:
    """Step 2: the same regression for each quantile."""
    return gqr.second_stage(FORMULA, changes, **OPTIONS | other)


def other_errors(default: gqr.Results, zones: pd.DataFrame, shares: SectorShares | None) -> dict[str, gqr.Results]:
    """Not in the paper: gqr's default errors by state, and Adão, Kolesár and Morales's by three-digit industry."""
    if shares is None:
        return {"default": default}
    return {"default": default, "sectors": default.shift_share(shares.of(zones), shares.clusters)}


def fit_chen(changes: pd.DataFrame) -> gqr.Results:
    """Not in the paper: does the effect differ between zones whose wages grew slowly and quickly?"""
    return gqr.second_stage(FORMULA, changes, method="chen", **OPTIONS)


def constant_effect(clp: gqr.Results, chen: gqr.Results, seed: int) -> dict[str, gqr.Test]:
    """Not in the paper: is the effect the same at all quantiles of wages?"""
    return {
        "clp": clp.test(TREATMENT, "constant", seed=seed),
        "chen": chen.test(TREATMENT, "constant", along="quantile", seed=seed),
    }


def adh(
    out: PathLike = "gqr-adh",
    *,
    workfile: Any = None,
    quantile_file: Any = None,
    micro: Any = None,
    crosswalks: Any = None,
    shares: Any = None,
    simulated: bool = False,
    seed: int = 0,
) -> Replication:
    """The mean wage effects and CLP's Figures 1-3; then Chen's estimator, and tests that the effect is constant.

    What is not given is simulated.

    Parameters
    ----------
    out : path
        The folder for tables and figures.
    workfile : path or DataFrame
        Autor, Dorn and Hanson's workfile_china.dta.
    quantile_file : path or DataFrame
        CLP_regression_data.dta: the workfile's columns, `class`, and d_p5_lnwkwage to d_p95_lnwkwage.
    micro : path, DataFrame, a list with one for each year, or a pattern such as "workers*.csv"
        In its place, workers in 1990, 2000 and 2006-08: czone, year, log_wage, sex and weight. With `crosswalks`,
        statefip and puma stand for czone, and perwt may stand for weight. Beside czone, perwt and afactor may.
    crosswalks : list of two paths or DataFrames
        Autor and Dorn's cw_puma1990_czone.dta and cw_puma2000_czone.dta.
    shares : path or DataFrame
        For shift-share errors, the employment shares behind the instrument: czone, yr (or t2), sic and share.
    simulated : bool
        Label the given inputs as simulated. Those from `gqr.simulate`, or with a column simulated, are so already.
    seed : int
        For what is simulated.

    Returns
    -------
    Replication
    """
    seed = options.read_count(seed, "seed", least=0)
    if micro is not None and (quantile_file is not None or workfile is None):
        raise gqr.OptionError("Micro data need the workfile beside them, and take the place of the quantile file.")
    if crosswalks is not None and micro is None:
        raise gqr.OptionError("The crosswalks are for micro data by state and PUMA. Give those too.")
    if shares is not None and workfile is None and quantile_file is None:
        raise gqr.OptionError("The shares are those behind the instrument of a workfile or a quantile file. Give one.")
    folder = Folder(out)
    sectors = None if shares is None else read_shares(shares)
    data = read_trade_data(workfile, quantile_file, micro, crosswalks, simulated=simulated, seed=seed)

    results: dict[str, Any] = {"quantiles": {}, "quantile_errors": {}, "beyond": {}}
    with StudyFits() as named:
        if data.zones is not None:
            with named.call("means"):
                results["means"] = {sample: fit_mean(data.zones, outcome) for sample, outcome in MEANS.items()}
                results["mean_errors"] = {
                    sample: other_errors(fit_mean(data.zones, outcome, small_sample="auto"), data.zones, sectors)
                    for sample, outcome in MEANS.items()
                }
        for sample in MEANS:
            with named.call(f"CLP, {sample.lower()}"):
                changes = _changes_of(sample, data)
                clp = results["quantiles"][sample] = fit_clp(changes)
                default = fit_clp(changes, small_sample="auto")
                results["quantile_errors"][sample] = other_errors(default, changes, sectors)
            with named.optional_call(f"Chen and the tests, {sample.lower()}"):
                chen = fit_chen(changes)
                results["beyond"][sample] = {"chen": chen, "constant": constant_effect(clp, chen, seed)}
    return report(folder, data, results, named.failures, seed)


def _changes_of(sample: str, data: TradeData) -> pd.DataFrame:
    if data.workers is None:
        return data.changes[sample]
    workers = data.workers.rows
    if sample != "All":
        workers = workers[workers.female == (sample == "Women")]
    return quantile_changes(workers, data.zones)
