"""Food stamps and the distribution of birth weight: Melly and Pons's section 6, equation (36)."""

import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import gqr
from gqr.io.paths import PathLike
from gqr.replicate.inputs import load, require_unique
from gqr.replicate.output import Folder, Replication
from gqr.replicate.planted import draw_planted, inside_band
from gqr.simulate.births import ANNUAL, DEFAULT_SCALE, IN_1960, BirthTables

MICRO = "male + mother_age + I(mother_age^2)"
GROUP_LEVEL = " + ".join(
    ["fsp", *ANNUAL, *(f"{name}:trend" for name in IN_1960), "fe(county) + fe(state:year) + fe(quarter)"]
)
OPTIONS: dict[str, Any] = {
    "group": ["county", "quarter"],
    "cluster": "county",
    "min_df": 25,
    "quantiles": np.arange(1, 20) / 20,
}
LABELS = {"fsp": "Food stamps", "birth_weight": "birth weight (grams)"}
RACES = ("black", "white")


def food_stamps(
    out: PathLike = "gqr-food-stamps",
    *,
    births: Any = None,
    rollout: Any = None,
    controls: Any = None,
    scale: float | None = None,
    simulated: bool = False,
    seed: int = 0,
) -> Replication:
    """Melly and Pons's Figure 2, and Figure 3's comparison with CLP. With no tables it runs on a stand-in.

    Parameters
    ----------
    out : path
        The folder for tables and figures.
    births : path or DataFrame
        county, year, month, race ("black" or "white"), birth_weight, male, mother_age, and legitimate
        (1, 0, or missing if it was not recorded).
    rollout : path or DataFrame
        county, and the year and month in which its programme began; both missing if it never did.
    controls : path or DataFrame
        By county and year: state, income, transfers, medical, retirement, population_1960, urban_1960,
        black_1960 and farmland_1960.
    scale : float
        The stand-in's share of the real study's size; 0.25 by default.
    simulated : bool
        Label the given tables as simulated.
    """
    tables = [table for table in (births, rollout, controls) if table is not None]
    if len(tables) not in (0, 3) or (tables and scale is not None):
        raise gqr.OptionError("Give all of births, rollout and controls; or none of them, and perhaps a scale.")
    folder = Folder(out)
    stand_in = None
    note = "Simulated data." if simulated else "Real data."
    if not tables:
        stand_in = gqr.simulate.food_stamps(DEFAULT_SCALE if scale is None else scale, seed=seed)
        tables = [stand_in.births, stand_in.rollout, stand_in.controls]
        note = "Simulated data with a planted effect."
    study = _Study(*tables)
    black = study.sample("black")
    fits = {"black": _fit(black), "white": _fit(study.sample("white"))}
    comparison = _compare_with_clp(black)

    folder.figure("figure_2", _draw_by_race(folder, fits, stand_in, seed), note)
    folder.figure("figure_3", comparison.plot("fsp", labels=LABELS), f"Black mothers, reduced sample. {note}")
    by_race = _write_tables(folder, fits, comparison, note)

    ratio = (comparison["clp"].std_errors / comparison["md"].std_errors).loc["fsp"].mean()
    lines = [
        by_race.to_text(),
        "",
        f"On the reduced sample, CLP's intervals are on average {ratio:.1f} times as wide as MD's.",
    ]
    if study.other_races:
        lines.append(f"Left out {study.other_races:,} births whose race is neither black nor white.")
    for race, fit in fits.items():
        lines += [
            f"Dropped for {race} mothers: {rows:,} births: {reason}." for reason, rows in fit.dropped["rows"].items()
        ]
        if stand_in:
            inside = inside_band(fit, "fsp", partial(stand_in.truth, race), seed)
            lines.append(f"For {race} mothers the planted effect is in the uniform band at {inside}.")
    return folder.finish({**fits, "comparison": comparison}, "\n".join(lines))


def _draw_by_race(folder: Folder, fits: dict[str, gqr.Results], stand_in: BirthTables | None, seed: int) -> Any:
    _, axes = folder.pyplot.subplots(1, 2, figsize=(9, 4), sharey=True, layout="constrained")
    for ax, (race, fit) in zip(axes, fits.items(), strict=True):
        fit.plot("fsp", labels=LABELS, seed=seed, ax=ax).set_title(f"{race.title()} mothers")
        if stand_in:
            draw_planted(ax, fit, partial(stand_in.truth, race))
        ax.get_legend().remove()
    axes[1].set_ylabel("")
    axes[1].legend(frameon=False, fontsize="small")
    return axes


def _write_tables(folder: Folder, fits: dict[str, gqr.Results], comparison: gqr.Comparison, note: str) -> gqr.Table:
    """Returns the main one."""
    labels = {"fsp": "Food stamps", "birth_weight": "birth weight in grams", "state:year": "state-year"}
    shown: dict[str, Any] = {
        "keep": "fsp",
        "labels": labels,
        "notes": note,
        "quantiles": [0.05, 0.1, 0.25, 0.5, 0.75, 0.95],
    }
    by_race = gqr.table(
        {race.title(): fit for race, fit in fits.items()}, caption="Food stamps and birth weight", **shown
    )
    folder.table("effects", by_race)
    folder.table("comparison", gqr.table(comparison, caption="MD and CLP for black mothers, reduced sample", **shown))
    return by_race


def _fit(sample: pd.DataFrame) -> gqr.Results:
    # Where whole state-years lack legitimacy, their effects already stand for that.
    scattered = (sample.groupby(["state", "year"], observed=True).unrecorded.mean() % 1 > 0).any()
    micro = f"{MICRO} + legitimate + unrecorded" if scattered else f"{MICRO} + legitimate"
    return gqr.md(f"birth_weight ~ {micro} | {GROUP_LEVEL}", sample, **OPTIONS)


def _compare_with_clp(sample: pd.DataFrame) -> gqr.Comparison:
    """The paper drops the groups in which the treatment varies, and legitimacy, which some groups lack."""
    steady = sample.groupby(["county", "quarter"], observed=True).fsp.transform("nunique") == 1
    with warnings.catch_warnings():
        # The paper takes CLP's effect at a mother's age of zero. Showing what that costs is the figure's point.
        warnings.filterwarnings("ignore", "Group effects are taken at a point outside", gqr.SpecificationWarning)
        return gqr.compare(f"birth_weight ~ {MICRO} | {GROUP_LEVEL}", sample[steady], methods=("md", "clp"), **OPTIONS)


class _Study:
    """The three tables, checked, and joined for one race at a time."""

    def __init__(self, births: Any, rollout: Any, controls: Any) -> None:
        self.births = load(
            births,
            "births table",
            ["county", "year", "month", "birth_weight", "mother_age", "legitimate"],
            ["race", "male"],
        )
        rollout = load(rollout, "roll-out table", ["county", "year", "month"])
        self.controls = load(controls, "controls table", ["county", "year", *ANNUAL, *IN_1960], ["state"])
        require_unique(rollout, ["county"], "roll-out table")
        require_unique(self.controls, ["county", "year"], "controls table")
        if (rollout.year.isna() != rollout.month.isna()).any():
            raise gqr.DataError(
                "In the roll-out table, a county has a year without a month, or a month without a year."
            )
        self.starts = _months(rollout, "roll-out").fillna(np.inf).set_axis(rollout.county)
        codes, races = pd.factorize(self.births.race)
        names = [str(race).strip().lower() for race in races]
        self.rows = {race: np.isin(codes, [code for code, name in enumerate(names) if name == race]) for race in RACES}
        if not all(rows.any() for rows in self.rows.values()):
            raise gqr.DataError(f'race must have the values "black" and "white", but has {", ".join(names[:8])}.')
        self.other_races = len(codes) - sum(int(rows.sum()) for rows in self.rows.values())

    def sample(self, race: str) -> pd.DataFrame:
        births = self.births[self.rows[race]].drop(columns="race")
        months = _months(births, "births")
        starts = births.county.map(self.starts)
        return births.assign(
            fsp=(months - 3 >= starts).astype(np.float32).mask(starts.isna()),
            quarter=months // 3,
            trend=months // 3 - np.float32(4 * 1968),
            # Some states did not record legitimacy. Their births stay in.
            legitimate=births.legitimate.fillna(0),
            unrecorded=births.legitimate.isna(),
        ).merge(self.controls, how="left", on=["county", "year"])


def _months(table: pd.DataFrame, what: str) -> pd.Series:
    """Months since the year zero."""
    if not (table.month.isna() | table.month.isin(range(1, 13))).all() or (table.year < 1900).any():
        raise gqr.DataError(f"In the {what} table, months must run from 1 to 12, and years have four digits.")
    return 12 * table.year.astype(np.float32) + table.month.astype(np.float32) - 1
