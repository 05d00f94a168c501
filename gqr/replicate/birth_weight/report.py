"""The food-stamp study's tables, figures and summary."""

import textwrap
import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

import pandas as pd

import gqr
from gqr.errors import listing
from gqr.replicate.birth_weight import published_curves
from gqr.replicate.birth_weight.data import BirthData
from gqr.replicate.output import Folder, Replication, draw_planted, inside_band, one_legend
from gqr.simulate.births import FIRST_YEAR, LOW_WEIGHT, YEARS, BirthTables

TABLED_QUANTILES = (0.05, 0.1, 0.25, 0.5, 0.75, 0.95)
FIGURE_LABELS = {"fsp": "Food stamps", "birth_weight": "birth weight (grams)"}
TABLE_LABELS = {"fsp": "Food stamps", "birth_weight": "birth weight in grams", "state:year": "state-year"}
BEYOND = "Beyond the paper"
CHOICES = (
    "The paper's choices: a programme three months before the birth, the terms and effects, county-quarter groups "
    "with 25 degrees of freedom, no record weights, no births without a weight, and clusters by county.",
    "gqr's choices: the other rows dropped or kept above, the coding of legitimacy, and the treatment of counties "
    "with no start date. The paper gives none of these, nor the source of its start dates.",
)
_LOW_WEIGHT_TERM = f"below::{LOW_WEIGHT}"


class BirthReport:
    def __init__(
        self, folder: Folder, data: BirthData, stand_in: BirthTables | None, *, simulated: bool, seed: int
    ) -> None:
        self.folder = folder
        self.n_births = {race: len(births) for race, births in data.births.items()}
        self.stand_in = stand_in
        self.seed = seed
        self.is_real = not (stand_in or simulated or data.is_simulated)
        self.note = "Real data." if self.is_real else "Simulated data."
        if stand_in:
            self.note = "Simulated data with a planted effect."
        self.results: dict[str, Any] = {"births": data.tally.to_frame()}
        self.other_years = ""
        if data.years != list(range(FIRST_YEAR, FIRST_YEAR + YEARS)):
            self.other_years = f"The paper has 1968-77, but these births are from {listing(data.years, 12)}."
        self.paragraphs = [f"{self.note} {self.other_years}".strip(), f"Births\n{data.tally.to_text()}"]
        self._say(*CHOICES)

    def add_paper(self, fits: dict[str, gqr.Results], comparison: gqr.Comparison) -> None:
        self.results |= {**fits, "comparison": comparison}
        axes = self._panels(fits)
        for ax, fit in zip(axes, fits.values(), strict=True):
            fit.plot("fsp", labels=FIGURE_LABELS, seed=self.seed, ax=ax)
        self._save_panels("figure_2", axes, fits, self.note)
        ax = comparison.plot("fsp", labels=FIGURE_LABELS)
        self.folder.figure("figure_3", ax, f"Black mothers, reduced sample. {self.note}")

        by_race = {race.title(): fit for race, fit in fits.items()}
        self.paragraphs.append(self._table("effects", by_race, "Food stamps and birth weight"))
        self._table("comparison", comparison, "MD and CLP for black mothers, reduced sample")
        ratio = (comparison["clp"].std_errors / comparison["md"].std_errors).loc["fsp"].mean()
        lines = [f"On the reduced sample, CLP's intervals are on average {ratio:.1f} times as wide as MD's."]
        for race, fit in fits.items():
            lines += self._account_of(fit, "fsp", race)
        lines += self._account_of_reduced(comparison["md"], "black", "Figure 3")
        self._say(*lines)

        if self.is_real:
            curves = {
                "figure_2_black": fits["black"],
                "figure_2_white": fits["white"],
                "figure_3_md": comparison["md"],
                "figure_3_clp": comparison["clp"],
            }
            note = f"{self.note} {self.other_years}".strip()
            self.results["published"], text = published_curves.report(self.folder, curves, note)
            self.paragraphs.append(text)

    def add_beyond(self, beyond: dict[str, dict[str, Any]], failures: list[str]) -> None:
        self.results["beyond"] = beyond
        self.paragraphs.append(f"{BEYOND.upper()}. Melly and Pons report none of what follows.")
        if beyond["defaults"]:
            self._add_defaults(beyond["defaults"])
        if beyond["chen"]:
            self._add_chen(beyond["chen"])
        if beyond["did"]:
            self._add_did(beyond["did"])
        if beyond["low_weight"]:
            self._add_low_weight(beyond["low_weight"])
        self._say(*failures)

    def finish(self) -> Replication:
        return self.folder.finish(self.results, "\n\n".join(self.paragraphs))

    def _add_defaults(self, defaults: dict[str, gqr.Results]) -> None:
        panels = {
            f"{race.title()} mothers": {"The paper's options": self.results[race], "gqr's defaults": fit}
            for race, fit in defaults.items()
        }
        self.paragraphs.append(self._table("beyond_defaults", panels, f"{BEYOND}: gqr's default correction and errors"))
        self._say(*(line for race, fit in defaults.items() for line in self._planted_in_band(fit, "fsp", race)))

    def _add_chen(self, chen: dict[str, gqr.Comparison]) -> None:
        axes = self._panels(chen)
        for ax, comparison in zip(axes, chen.values(), strict=True):
            comparison.plot("fsp", labels=FIGURE_LABELS, ax=ax)
        md = {race: comparison["md"] for race, comparison in chen.items()}
        self._save_panels("beyond_chen", axes, md, f"{BEYOND}. Reduced sample. {self.note}")
        panels = {f"{race.title()} mothers": comparison for race, comparison in chen.items()}
        self.paragraphs.append(self._table("beyond_chen", panels, f"{BEYOND}: Chen beside MD, reduced sample"))
        self._say(
            *(line for race, fit in md.items() for line in self._account_of_reduced(fit, race, "the reduced sample"))
        )

    def _add_did(self, did: dict[str, dict[str, gqr.Results]]) -> None:
        imputation = {race: fits["imputation"] for race, fits in did.items()}
        panels = {
            f"{race.title()} mothers": {"Two-way effects": fits["two_way"], "Imputation": _as_fsp(fits["imputation"])}
            for race, fits in did.items()
        }
        axes = self._panels(did)
        for ax, fits in zip(axes, panels.values(), strict=True):
            gqr.plot(fits, "fsp", labels=FIGURE_LABELS, ax=ax)
        self._save_panels("beyond_did", axes, imputation, f"{BEYOND}. Reduced sample. {self.note}")

        caption = f"{BEYOND}: imputation beside two-way effects, reduced sample"
        self.paragraphs.append(self._table("beyond_did", panels, caption))
        lines = ["Imputation uses only the treated births that have untreated ones to compare with."]
        for race, fit in imputation.items():
            lines += self._account_of(fit, "ATT", race)
        self._say(*lines)

    def _add_low_weight(self, low_weight: dict[str, gqr.PopulationEffects]) -> None:
        shares = [effects.levels.loc[_LOW_WEIGHT_TERM, "before"] for effects in low_weight.values()]
        rows = {"Share without food stamps": [f"{share:.5f}" for share in shares]}
        if self.stand_in:
            planted = [planted_low_weight(self.stand_in, race, self.results[race]) for race in low_weight]
            rows["Planted effect"] = [f"{effect:.5f}" for effect in planted]
        table = gqr.table(
            {race.title(): effects.statistics for race, effects in low_weight.items()},
            caption=f"{BEYOND}: the share of births under {LOW_WEIGHT:,} grams",
            keep=_LOW_WEIGHT_TERM,
            labels={"birth_weight": TABLE_LABELS["birth_weight"], _LOW_WEIGHT_TERM: "Effect on the share"},
            digits=5,
            rows=rows,
            statistics=["observations", "clusters"],
            notes=["The share spreads each weight over the ounce to which it was rounded.", self.note],
        )
        self.folder.table("beyond_low_weight", table)
        self.paragraphs.append(table.to_text())

    def _table(self, name: str, fits: Any, caption: str) -> str:
        table = gqr.table(
            fits, keep="fsp", labels=TABLE_LABELS, quantiles=TABLED_QUANTILES, caption=caption, notes=self.note
        )
        self.folder.table(name, table)
        return table.to_text()

    def _panels(self, races: Mapping[str, Any]) -> Any:
        _, axes = self.folder.pyplot.subplots(
            1, len(races), figsize=(4.5 * len(races), 4), sharey=True, squeeze=False, layout="constrained"
        )
        return axes[0]

    def _save_panels(self, name: str, axes: Any, fits: dict[str, gqr.Results], note: str) -> None:
        """One panel for each race, and one legend."""
        for ax, (race, fit) in zip(axes, fits.items(), strict=True):
            ax.set_title(f"{race.title()} mothers")
            if self.stand_in:
                draw_planted(ax, fit, partial(self.stand_in.truth, race))
        one_legend(axes)
        for ax in axes[1:]:
            ax.set_ylabel("")
        self.folder.figure(name, axes, note)

    def _account_of(self, fit: gqr.Results, term: str, race: str) -> list[str]:
        dropped = fit.dropped["rows"]
        lines = [f"Dropped for {race} mothers: {rows:,} births: {reason}." for reason, rows in dropped.items()]
        return lines + self._planted_in_band(fit, term, race)

    def _planted_in_band(self, fit: gqr.Results, term: str, race: str) -> list[str]:
        if not self.stand_in:
            return []
        inside = inside_band(fit, term, partial(self.stand_in.truth, race), self.seed)
        return [f"For {race} mothers the planted effect is in the uniform band at {inside}."]

    def _account_of_reduced(self, fit: gqr.Results, race: str, where: str) -> list[str]:
        dropped = fit.dropped["rows"]
        assert fit.nobs is not None
        partly_treated = self.n_births[race] - fit.nobs - dropped.sum()
        reasons = {"the treatment varies within the group": partly_treated, **dropped}
        return [
            f"Dropped for {race} mothers in {where}: {rows:,} births: {why}." for why, rows in reasons.items() if rows
        ]

    def _say(self, *lines: str) -> None:
        if lines:
            self.paragraphs.append("\n".join(textwrap.fill(line, 110, subsequent_indent="  ") for line in lines))


def _as_fsp(imputation: gqr.Results) -> gqr.Results:
    """Under the treatment's name, the effect on the treated shares a row and a panel with the other fit's."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gqr.InferenceWarning)  # The fit itself gave them.
        return imputation.combine({"fsp": {"ATT": 1}})


def planted_low_weight(stand_in: BirthTables, race: str, fit: gqr.Results) -> float:
    """The true change in the share of low weights, among the births in the fit's groups."""
    lifted = stand_in.births[stand_in.lifted & (stand_in.births.race == race)]
    quarter = 4 * lifted.year + (lifted.month - 1) // 3
    return -pd.MultiIndex.from_arrays([lifted.county, quarter]).isin(fit.groups).sum() / fit.nobs
