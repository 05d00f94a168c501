"""Food stamps and the distribution of birth weight: Melly and Pons's section 6, equation (36).

All the estimation is here. data.py builds the sample, and report.py draws and tabulates.
"""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

import gqr
from gqr import options
from gqr.io.writing import PathLike
from gqr.replicate.birth_weight.data import UNDATED, BirthData, read_birth_data
from gqr.replicate.birth_weight.natality import RACES
from gqr.replicate.birth_weight.report import TABLED_QUANTILES, BirthReport
from gqr.replicate.output import Folder, Replication, StudyFits
from gqr.simulate.births import ANNUAL, DEFAULT_SCALE, IN_1960, LOW_WEIGHT, OUNCE

MICRO = "male + mother_age + I(mother_age^2)"
CONTROLS = " + ".join([*ANNUAL, *(f"{name}:trend" for name in IN_1960)])
GROUP_LEVEL = f"fsp + {CONTROLS} + fe(county) + fe(state:year) + fe(quarter)"
GROUP = ["county", "quarter"]
QUANTILES = np.arange(1, 20) / 20
# The paper's sample and clusters, with gqr's default correction and errors.
DEFAULTS: dict[str, Any] = {"cluster": "county", "min_df": 25}
# Plain group quantiles and the usual clustered errors, as in the paper.
OPTIONS: dict[str, Any] = DEFAULTS | {"bias_correction": False, "small_sample": True}


def fit_paper(sample: pd.DataFrame, choices: Mapping[str, Any] = OPTIONS) -> gqr.Results:
    """Figure 2."""
    # Where whole state-years lack legitimacy, their effects already stand for that.
    is_scattered = (sample.groupby(["state", "year"], observed=True).unrecorded.mean() % 1 > 0).any()
    micro = f"{MICRO} + legitimate + unrecorded" if is_scattered else f"{MICRO} + legitimate"
    return gqr.md(f"birth_weight ~ {micro} | {GROUP_LEVEL}", sample, group=GROUP, quantiles=QUANTILES, **choices)


def reduced(sample: pd.DataFrame) -> pd.DataFrame:
    """Methods that explain one effect of each group need a treatment that is constant within it."""
    is_partly_treated = sample.groupby(GROUP).fsp.transform("mean") % 1 > 0
    return sample[~is_partly_treated]


def compare_with_clp(sample: pd.DataFrame) -> gqr.Comparison:
    """Figure 3. The paper leaves out legitimacy here, since some groups lack one of its levels."""
    formula = f"birth_weight ~ {MICRO} | {GROUP_LEVEL}"
    with warnings.catch_warnings():
        # The paper takes CLP's effect at a mother's age of zero. Showing what that costs is the figure's point.
        warnings.filterwarnings("ignore", "Group effects are taken at a point outside", gqr.SpecificationWarning)
        return gqr.compare(
            formula, sample, methods=("md", "clp"), at="zero", group=GROUP, quantiles=QUANTILES, **OPTIONS
        )


def compare_with_chen(sample: pd.DataFrame) -> gqr.Comparison:
    """Not in the paper: does the effect differ between county-quarters with light and with heavy babies?"""
    formula = f"birth_weight ~ {MICRO} | {GROUP_LEVEL}"
    return gqr.compare(
        formula,
        sample,
        methods=("md", "chen"),
        group=GROUP,
        group_weights="size",
        quantiles=TABLED_QUANTILES,
        **OPTIONS,
    )


def compare_with_did(sample: pd.DataFrame) -> dict[str, gqr.Results]:
    """Not in the paper: imputation, which never takes an early adopter as the comparison for a late one."""
    two_way = gqr.md(f"birth_weight ~ {MICRO} | {GROUP_LEVEL}", sample, group=GROUP, quantiles=QUANTILES, **OPTIONS)
    with warnings.catch_warnings():
        # Two counties in five had food stamps before 1968, and all by 1975. The summary counts what that costs.
        warnings.filterwarnings("ignore", "Dropped .* no untreated comparison", gqr.SampleWarning)
        imputation = gqr.did(
            f"birth_weight ~ {MICRO} | {CONTROLS} + fe(state:year)",
            sample,
            unit="county",
            time="quarter",
            adopted="adopted",
            leads=4,
            quantiles=QUANTILES,
            **OPTIONS,
        )
    return {"two_way": two_way, "imputation": imputation}


def fit_low_weight(fit: gqr.Results, sample: pd.DataFrame) -> gqr.PopulationEffects:
    """Not in the paper: all births as they were, less all births without food stamps."""
    return gqr.population(fit, sample, before={"fsp": 0}, below=LOW_WEIGHT, statistics="mean", rounded_to=OUNCE)


def food_stamps(
    out: PathLike = "gqr-food-stamps",
    *,
    births: Any = None,
    rollout: Any = None,
    controls: Any = None,
    crosswalk: Any = None,
    undated: str | None = None,
    beyond: bool = True,
    scale: float | None = None,
    simulated: bool = False,
    seed: int = 0,
) -> Replication:
    """Melly and Pons's Figures 2 and 3, and four analyses beyond them. With no tables it runs on a stand-in.

    Parameters
    ----------
    out : path
        The folder for tables and figures.
    births : path, DataFrame, a list with one for each year, or a pattern such as "natl19*.csv"
        county, year, month, race ("black" or "white"), birth_weight, male, mother_age, and legitimate
        (1, 0, or missing if it was not recorded). Or NBER's natality files, with their own names and codes.
    rollout : path or DataFrame
        county, and the year and month in which its programme began; or stfips, countyfips, fs_year and fs_month.
    controls : path or DataFrame
        By county and year: state, income, transfers, medical, retirement, population_1960, urban_1960,
        black_1960 and farmland_1960. stfips and countyfips may stand for county and state.
    crosswalk : path or DataFrame
        Almond, Hoynes and Schanzenbach's nat_cwalk.dta, which turns the natality files' counties into FIPS codes.
    undated : "never" or "drop"
        Whether a county with an empty start date is never treated, or is left out. It is needed if there is one.
    beyond : bool
        Add what the paper does not have: gqr's default correction and errors, Chen's estimator, `gqr.did`, and the
        share of births under 2,500 grams.
    scale : float
        The stand-in's share of the real study's size; 0.25 by default.
    simulated : bool
        Label the given tables as simulated. Those from `gqr.simulate`, or with a column simulated, are so already.
    seed : int
        For what is simulated.

    Returns
    -------
    Replication
    """
    undated = None if undated is None else options.read_choice(undated, "undated", UNDATED)
    beyond = options.read_flag(beyond, "beyond")
    seed = options.read_count(seed, "seed", least=0)
    given = sum(table is not None for table in (births, rollout, controls))
    if given not in (0, 3) or (given and scale is not None):
        raise gqr.OptionError("Give all of births, rollout and controls; or none of them, and perhaps a scale.")
    if not given and (crosswalk is not None or undated is not None):
        raise gqr.OptionError("crosswalk and undated are for your own tables. Give births, rollout and controls too.")
    folder = Folder(out)
    stand_in = None
    if not given:
        stand_in = gqr.simulate.food_stamps(DEFAULT_SCALE if scale is None else scale, seed=seed)
        births, rollout, controls = stand_in.births, stand_in.rollout, stand_in.controls
    data = read_birth_data(births, rollout, controls, crosswalk, undated)
    report = BirthReport(folder, data, stand_in, simulated=simulated, seed=seed)

    with StudyFits() as named:
        fits = {}
        for race in RACES:
            with named.call(f"Figure 2, {race} mothers"):
                fits[race] = fit_paper(data.sample(race))
        with named.call("Figure 3"):
            comparison = compare_with_clp(reduced(data.sample("black")))
        report.add_paper(fits, comparison)
        if beyond:
            report.add_beyond(_fit_beyond(data, fits, named), named.failures)
    return report.finish()


def _fit_beyond(data: BirthData, fits: dict[str, gqr.Results], named: StudyFits) -> dict[str, dict[str, Any]]:
    """By analysis and race."""
    found: dict[str, dict[str, Any]] = {"defaults": {}, "chen": {}, "did": {}, "low_weight": {}}
    for race in RACES:
        with named.optional_call(f"gqr's defaults, {race} mothers"):
            found["defaults"][race] = fit_paper(data.sample(race), DEFAULTS)
        with named.optional_call(f"low weight, {race} mothers"):
            found["low_weight"][race] = fit_low_weight(fits[race], data.sample(race))
        sample = reduced(data.sample(race))
        with named.optional_call(f"Chen and MD, {race} mothers"):
            found["chen"][race] = compare_with_chen(sample)
        with named.optional_call(f"imputation and MD, {race} mothers"):
            found["did"][race] = compare_with_did(sample)
    return found
