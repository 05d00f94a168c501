"""Set food-stamp estimates from real data beside the curves that Melly and Pons published.

published_curves.csv holds their estimates and 95% limits in grams. They were read from the vector graphics of
Figures 2 and 3 in "Minimum distance estimation of quantile panel data models" (February 2025).
"""

from collections.abc import Mapping
from importlib import resources
from typing import Any, NamedTuple

import pandas as pd

import gqr
from gqr.replicate.output import Folder, one_legend

SOURCE = "Published: read from Figures 2 and 3 of Melly and Pons (February 2025)."
SAME_CURVE = "Their Figure 3's MD curve equals Figure 2's, although the text describes two samples."


class _PublishedSample(NamedTuple):
    title: str
    births: int
    groups: int


CURVES = {
    "figure_2_black": _PublishedSample("Figure 2, black", 2_822_091, 19_482),
    "figure_2_white": _PublishedSample("Figure 2, white", 16_038_235, 80_289),
    "figure_3_md": _PublishedSample("Figure 3, MD", 2_787_509, 17_141),
    "figure_3_clp": _PublishedSample("Figure 3, CLP", 2_787_509, 17_141),
}
_VALUES = ["estimate", "conf_low", "conf_high"]


def published() -> pd.DataFrame:
    with resources.files(__package__).joinpath("published_curves.csv").open("rb") as stream:
        return pd.read_csv(stream)


def report(folder: Folder, fits: Mapping[str, gqr.Results], note: str) -> tuple[pd.DataFrame, str]:
    """Writes a figure, a table and all the numbers. Returns those, and the table as text."""
    compared = _compare(fits)
    notes = f"{note} {SOURCE}"
    folder.figure("against_published", _draw(folder.pyplot, fits, compared), notes)
    folder.text(
        "against_published.csv",
        compared.assign(note=notes).to_csv(index=False, float_format="%.6g", lineterminator="\n"),
    )
    table = _table(fits, compared, notes)
    folder.table("against_published", table)
    return compared, table.to_text()


def _compare(fits: Mapping[str, gqr.Results]) -> pd.DataFrame:
    ours = pd.concat([fit.tidy().query("term == 'fsp'").assign(curve=name) for name, fit in fits.items()])
    theirs = published().rename(columns={name: f"published_{name}" for name in _VALUES})
    compared = ours[["curve", "quantile", *_VALUES]].merge(theirs, on=["curve", "quantile"])
    return compared.assign(difference=compared.estimate - compared.published_estimate)


def _draw(pyplot: Any, fits: Mapping[str, gqr.Results], compared: pd.DataFrame) -> Any:
    _, axes = pyplot.subplots(2, 2, figsize=(9, 7), layout="constrained")
    labels = {"fsp": "Food stamps", "birth_weight": "birth weight (grams)"}
    for ax, (name, fit) in zip(axes.flat, fits.items(), strict=True):
        fit.plot("fsp", uniform=False, labels=labels, label="These data", ax=ax).set_title(CURVES[name].title)
        rows = compared[compared.curve == name].set_index("quantile")
        ax.plot(rows.published_estimate, "--", color="#D55E00", label="Published")
        ax.plot(rows.published_conf_low, ":", color="#D55E00", label="Published 95% limits")
        ax.plot(rows.published_conf_high, ":", color="#D55E00")
    one_legend(list(axes.flat))
    return axes


def _table(fits: Mapping[str, gqr.Results], compared: pd.DataFrame, notes: str) -> gqr.Table:
    shown = [0.05, 0.1, 0.25, 0.5, 0.75, 0.95]
    estimates = compared.pivot(index="quantile", columns="curve", values="published_estimate")[list(fits)]
    gaps = compared.difference.abs().groupby(compared.curve).max()
    rows = {f"Published, {quantile:.2f}": [f"{value:.1f}" for value in estimates.loc[quantile]] for quantile in shown}
    rows["Largest gap of 19"] = [f"{gaps[name]:.1f}" for name in fits]
    rows["Published observations"] = [f"{CURVES[name].births:,}" for name in fits]
    rows["Published groups"] = [f"{CURVES[name].groups:,}" for name in fits]
    return gqr.table(
        {CURVES[name].title: fit for name, fit in fits.items()},
        keep="fsp",
        labels={"fsp": "Food stamps", "birth_weight": "birth weight in grams"},
        quantiles=shown,
        digits=1,
        statistics=["observations", "groups"],
        rows=rows,
        caption="Against the published curves",
        notes=[notes, SAME_CURVE],
    )
