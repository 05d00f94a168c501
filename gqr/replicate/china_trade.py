"""Chinese import competition and the distribution of local wages: CLP's section 6.

The design is Autor, Dorn and Hanson's (2013): 722 commuting zones over 1990-2000 and 2000-07.
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import gqr
from gqr.io.paths import PathLike
from gqr.replicate.inputs import load, require_unique
from gqr.replicate.output import Folder, Replication
from gqr.replicate.planted import draw_planted, inside_band
from gqr.simulate.trade import CONTROLS, INSTRUMENT, TREATMENT, YEARS

FORMULA = f"~ {' + '.join(CONTROLS)} | {TREATMENT} ~ {INSTRUMENT}"
OPTIONS: dict[str, Any] = {"group_weights": "timepwt48", "cluster": "statefip", "small_sample": False}
PERCENTS = range(5, 100, 5)
TABLED_QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
# In the order of CLP's figures: each sample's `class` in the authors' file, and its mean in the workfile.
SAMPLES = {"All": ("all", "d_avg_lnwkwage"), "Women": ("f", "d_avg_lnwkwage_f"), "Men": ("m", "d_avg_lnwkwage_m")}
SEXES = {"1": "m", "m": "m", "male": "m", "2": "f", "f": "f", "female": "f"}
LABELS = {TREATMENT: "Import exposure", "group quantiles": "log weekly wages (× 100)"}
_ZONE_COLUMNS = [TREATMENT, INSTRUMENT, *CONTROLS, "timepwt48"]


def adh(
    out: PathLike = "gqr-adh",
    *,
    workfile: Any = None,
    quantile_file: Any = None,
    micro: Any = None,
    simulated: bool = False,
    seed: int = 0,
) -> Replication:
    """The mean wage effects, and CLP's Figures 1-3 with uniform bands. What is not given is simulated.

    Parameters
    ----------
    out : path
        The folder for tables and figures.
    workfile : path or DataFrame
        Autor, Dorn and Hanson's workfile_china.dta.
    quantile_file : path or DataFrame
        CLP_regression_data.dta: the workfile's columns, `class`, and d_p5_lnwkwage to d_p95_lnwkwage.
    micro : path or DataFrame
        In its place, workers in 1990, 2000 and 2007: czone, year, log_wage, sex and weight.
    simulated : bool
        Label the given inputs as simulated.
    """
    if micro is not None and (quantile_file is not None or workfile is None):
        raise gqr.OptionError("Micro data need the workfile beside them, and take the place of the quantile file.")
    folder = Folder(out)
    given = "Simulated" if simulated else "Real"
    zone_source = "Simulated" if workfile is None else given
    zones = None
    if workfile is not None:
        zones = _load_zones(workfile)
    elif quantile_file is None:
        zones = _load_zones(gqr.simulate.trade_zones(seed=seed))

    planted = None
    wage_note = f"{given} data."
    if quantile_file is not None:
        curves = _from_quantile_file(quantile_file)
    elif micro is not None:
        curves = _from_micro(micro, zones)
    else:
        planted = gqr.simulate.trade_wages(zones, seed=seed)
        curves = _from_micro(planted.data, zones)
        wage_note = f"Simulated wages with a planted effect, over {zone_source.lower()} zones."

    results = {"quantiles": curves}
    printed = []
    if zones is not None:
        means = results["means"] = _mean_effects(zones)
        printed.append(_table(folder, "mean_effects", means, "Import exposure and mean wages", f"{zone_source} data."))
    caption = "Import exposure and wage quantiles"
    printed.append(_table(folder, "quantile_effects", curves, caption, wage_note, quantiles=TABLED_QUANTILES))
    for number, (name, fit) in enumerate(curves.items(), 1):
        mean = results["means"][name] if zones is not None and planted is None else None
        ax = fit.plot(TREATMENT, mean=mean, labels=LABELS, seed=seed)
        if planted is not None:
            draw_planted(ax, fit, partial(planted.truth, TREATMENT))
            ax.legend(handles=ax.lines[-1:], frameon=False, fontsize="small", loc="lower right")
        folder.figure(f"figure_{number}_{name.lower()}", ax, f"{name}. {wage_note}")
    if planted is not None:
        inside = inside_band(curves["All"], TREATMENT, partial(planted.truth, TREATMENT), seed)
        printed.append(f"The planted effect is in the uniform band for all workers at {inside}.")
    return folder.finish(results, "\n\n".join(printed))


def _load_zones(workfile: Any) -> pd.DataFrame:
    means = [mean for _, mean in SAMPLES.values()]
    zones = load(workfile, "workfile", ["czone", "yr", *_ZONE_COLUMNS, *means], ["statefip"])
    require_unique(zones, ["czone", "yr"], "workfile")
    return zones


def _mean_effects(zones: pd.DataFrame) -> dict[str, gqr.Results]:
    return {
        name: gqr.second_stage(FORMULA, zones, outcomes={"mean": mean}, **OPTIONS)
        for name, (_, mean) in SAMPLES.items()
    }


def _table(
    folder: Folder, name: str, fits: dict[str, gqr.Results], caption: str, note: str, quantiles: Any = None
) -> str:
    table = gqr.table(
        fits,
        keep=TREATMENT,
        labels={TREATMENT: "Import exposure", "timepwt48": "population", "statefip": "state"},
        quantiles=quantiles,
        caption=caption,
        notes=[note, "The outcome is the change in log weekly wages, times 100, per decade."],
    )
    folder.table(name, table)
    return table.to_text()


def _from_quantile_file(data: Any) -> dict[str, gqr.Results]:
    outcomes = {percent / 100: f"d_p{percent}_lnwkwage" for percent in PERCENTS}
    frame = load(data, "quantile file", [*_ZONE_COLUMNS, *outcomes.values()], ["class", "statefip"])
    classes = frame["class"].astype(str).str.strip().str.lower()
    if lacking := [code for code, _ in SAMPLES.values() if not (classes == code).any()]:
        raise gqr.DataError(
            f"The quantile file's class must take the values all, f and m, and lacks {', '.join(lacking)}."
        )
    return {
        name: gqr.second_stage(FORMULA, frame[classes == code], outcomes=outcomes, **OPTIONS)
        for name, (code, _) in SAMPLES.items()
    }


def _from_micro(data: Any, zones: Any) -> dict[str, gqr.Results]:
    workers = load(data, "micro file", ["czone", "year", "log_wage", "weight"], ["sex"])
    if (years := set(workers.year.dropna().unique().tolist())) != set(YEARS):
        raise gqr.DataError(f"The micro file must cover the years {YEARS} and no others, but has {sorted(years)}.")
    codes, found = pd.factorize(workers.sex)
    names = [str(value).strip().lower().removesuffix(".0") for value in found]
    if unknown := [name for name in names if name not in SEXES]:
        raise gqr.DataError(f"sex must be m or f, male or female, or 1 for men and 2 for women, not {unknown[0]!r}.")
    sexes = np.array([*(SEXES[name] for name in names), ""])[codes]  # A missing value has the code -1.
    fits = {}
    for name, (code, _) in SAMPLES.items():
        levels = gqr.first_stage(
            "log_wage ~ 1",
            workers if code == "all" else workers[sexes == code],
            group=["czone", "year"],
            weights="weight",
            quantiles=np.array(PERCENTS) / 100,
        )
        changes = 100 * levels.change("year", per=10).set_index(["czone", "year"]).rename_axis(["czone", "yr"])
        # A zone without wages stays in, so that the fit counts it as dropped.
        fits[name] = gqr.second_stage(
            FORMULA, zones.merge(changes.reset_index(), how="left", on=["czone", "yr"]), **OPTIONS
        )
    return fits
