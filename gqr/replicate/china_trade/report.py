"""The trade study's tables, figures and summary."""

from functools import partial
from typing import Any

import gqr
from gqr.replicate.china_trade.data import TradeData
from gqr.replicate.output import Folder, Replication, draw_planted, inside_band, one_legend
from gqr.simulate.trade import TREATMENT

TABLED_QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
FIGURE_LABELS = {TREATMENT: "Import exposure", "group quantiles": "log weekly wages (× 100)"}
TABLE_LABELS = {TREATMENT: "Import exposure", "timepwt48": "population", "statefip": "state"}
SECTOR_LABELS = {"broad sector": "three-digit industry"}
OUTCOME = "The outcome is the change in log weekly wages, times 100, per decade."
BEYOND = "Beyond the paper"
ERRORS = {"default": "gqr's default", "sectors": "Shift-share"}


def report(folder: Folder, data: TradeData, results: dict[str, Any], failures: list[str], seed: int) -> Replication:
    paragraphs = [data.wage_note]
    if data.workers is not None and data.planted is None:
        results["workers"] = data.workers.tally.to_frame()
        paragraphs.append(f"Workers\n{data.workers.tally.to_text()}")
    paragraphs += _report_paper(folder, data, results, seed)
    if results["beyond"]:
        paragraphs += _report_beyond(folder, data, results)
    paragraphs += failures
    return folder.finish(results, "\n\n".join(paragraphs))


def _report_paper(folder: Folder, data: TradeData, results: dict[str, Any], seed: int) -> list[str]:
    curves = results["quantiles"]
    paragraphs = []
    labels = TABLE_LABELS | (SECTOR_LABELS if "sectors" in results["quantile_errors"]["All"] else {})
    if "means" in results:
        caption = "Import exposure and mean wages"
        means = _beside(results["means"], results["mean_errors"])
        paragraphs.append(_table(folder, "mean_effects", means, caption, [data.zone_note], labels=labels))
    caption = "Import exposure and wage quantiles"
    panels = _beside(curves, results["quantile_errors"])
    paragraphs.append(
        _table(folder, "quantile_effects", panels, caption, [data.wage_note], labels=labels, quantiles=TABLED_QUANTILES)
    )
    lines = [
        f"Dropped for {sample.lower()}: {rows:,} zone-periods: {reason}."
        for sample, fit in curves.items()
        for reason, rows in fit.dropped["rows"].items()
    ]

    for number, (sample, fit) in enumerate(curves.items(), 1):
        mean = results["means"][sample] if data.has_mean_of_same_wages else None
        ax = fit.plot(TREATMENT, mean=mean, labels=FIGURE_LABELS, seed=seed)
        if data.planted:
            draw_planted(ax, fit, partial(data.planted.truth, TREATMENT))
            one_legend([ax])
        folder.figure(f"figure_{number}_{sample.lower()}", ax, f"{sample}. {data.wage_note}")
    if data.planted:
        inside = inside_band(curves["All"], TREATMENT, partial(data.planted.truth, TREATMENT), seed)
        lines.append(f"The planted effect is in the uniform band for all workers at {inside}.")
    return [*paragraphs, "\n".join(lines)] if lines else paragraphs


def _beside(as_in_paper: dict[str, Any], other_errors: dict[str, Any]) -> dict[str, Any]:
    """A panel for each sample, and a column for each kind of error."""
    return {
        sample: {"As in the paper": fit} | {ERRORS[kind]: other for kind, other in other_errors[sample].items()}
        for sample, fit in as_in_paper.items()
    }


def _report_beyond(folder: Folder, data: TradeData, results: dict[str, Any]) -> list[str]:
    beyond = results["beyond"]
    panels = {sample: {"CLP": results["quantiles"][sample], "Chen": beyond[sample]["chen"]} for sample in beyond}
    axes = gqr.plot(panels, TREATMENT, labels=FIGURE_LABELS)
    folder.figure("beyond_chen", axes, f"{BEYOND}. {data.wage_note}")

    p_values = [test.p_value for sample in beyond for test in beyond[sample]["constant"].values()]
    notes = [
        data.wage_note,
        "Chen's group quantiles rank the zones by the change in each wage quantile. Constant effect: the p-value of "
        "the test that it is the same at all 19 quantiles; for Chen, within each group quantile. With few effective "
        "clusters, CLP's rejects too often.",
    ]
    table = _table(
        folder,
        "beyond_chen",
        panels,
        f"{BEYOND}: Chen beside CLP",
        notes,
        quantiles=TABLED_QUANTILES,
        labels=TABLE_LABELS,
        statistics=["groups"],
        rows={"Constant effect": ["<0.001" if p_value < 0.001 else f"{p_value:.3f}" for p_value in p_values]},
    )
    return [f"{BEYOND.upper()}. Chetverikov, Larsen and Palmer report none of what follows.", table]


def _table(folder: Folder, name: str, fits: Any, caption: str, notes: list[str], **shown: Any) -> str:
    table = gqr.table(fits, keep=TREATMENT, caption=caption, notes=[*notes, OUTCOME], **shown)
    folder.table(name, table)
    return table.to_text()
