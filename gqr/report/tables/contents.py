"""The fits, terms and quantiles that a table shows, and their names."""

from collections.abc import Sequence
from functools import cached_property

from gqr.errors import OptionError
from gqr.formula.columns import Column
from gqr.report.arguments import choose_quantiles
from gqr.report.events import at_level, in_time_order, level_of, places_in_time, study_of
from gqr.report.named_fits import NamedFit, distinct_terms
from gqr.report.names import merge_labels, name_quantiles, name_term
from gqr.report.record import prominence
from gqr.report.tables.numbers import Decimals
from gqr.report.tables.outcomes import heads_of_outcomes, named_by_outcome
from gqr.report.tables.shown_tests import At, ShownTest
from gqr.report.tables.table_options import STATISTICS, TableOptions
from gqr.stage1.summaries import Quantile
from gqr.stage1.thresholds import axis_name


class Contents:
    """Elsewhere in a table, a fit is known by its position in `fits`."""

    def __init__(self, named_fits: Sequence[NamedFit], options: TableOptions, mixed_units: bool = False) -> None:
        self.options = options
        self.fits = [named.fit for named in named_fits]
        self.labels = merge_labels(self.fits, options.labels)
        self.given_fits = named_fits  # under the names by which the user's arguments know them
        self.outcome_heads = heads_of_outcomes(named_fits, self.labels, options.labels)
        self.named_fits = named_by_outcome(named_fits, self.outcome_heads)
        terms = sorted((term for fit in self.fits for term in fit.estimates.terms), key=prominence)
        first_spellings: dict[tuple[str, ...], Column] = {}  # One fit's a:b is another's b:a.
        for term in terms:
            first_spellings.setdefault(term.key, term)
        self.term_positions = [
            {first_spellings[term.key].name: row for row, term in enumerate(fit.estimates.terms)} for fit in self.fits
        ]
        self.terms = options.choose_terms(in_time_order(distinct_terms(first_spellings.values())))
        self.cell_positions = [{key: cell for cell, key in enumerate(fit.estimates.cells.keys)} for fit in self.fits]
        within = [quantile for fit in self.fits for quantile in fit.estimates.cells.quantiles]
        between = [quantile for fit in self.fits for quantile in fit.estimates.cells.group_quantiles]
        self.quantiles = name_quantiles(choose_quantiles(options.quantiles, within, "quantile"))
        self.group_quantiles = name_quantiles(choose_quantiles(options.group_quantiles, between, "group quantile"))
        self.axis_name = axis_name(choose_quantiles(None, within, "quantile"))
        if "mean" in self.quantiles:
            self.quantiles["mean"] = self.word("Mean")
        self.decimals = Decimals(self.terms, self.fits, self.term_positions, options.digits, mixed_units)

    def word(self, word: str) -> str:
        """One of gqr's own words, or the user's label for it."""
        return self.options.labels.get(word, word)

    @property
    def axis_word(self) -> str:
        """What stands over the quantiles, or the thresholds."""
        return self.word(self.axis_name.capitalize())

    @cached_property
    def layout(self) -> str:
        layout = self.options.layout
        all_chen = all(fit.estimates.cells.group_quantiles for fit in self.fits)
        if layout == "grid" and not all_chen:
            raise OptionError('layout="grid" shows group quantiles, so it takes only fits of gqr.chen and gqr.qq.')
        if layout != "auto":
            return layout
        if len(self.fits) > 1:
            return "models"
        return "grid" if all_chen else "quantiles"

    @property
    def is_numbered(self) -> bool:
        if self.options.numbered is None:
            return len(self.fits) > 1 and self.layout in ("models", "specifications")
        return self.options.numbered

    @property
    def statistics(self) -> tuple[str, ...]:
        if self.options.statistics is not None:
            return self.options.statistics
        if self.layout != "specifications":
            return tuple(name for name in STATISTICS if name != "outcome")
        has_rows = all(fit.specification.group for fit in self.fits)
        return "uniform_p", "observations" if has_rows else "groups", "instrument_f"

    @property
    def quantile_heads(self) -> tuple[tuple[str, ...], ...]:
        above = self.axis_word
        return tuple(("" if isinstance(quantile, str) else above, name) for quantile, name in self.quantiles.items())

    @cached_property
    def terms_and_references(self) -> list[Column]:
        """The terms, and in its place among an event study's dummies each period that no fit estimates."""
        shown = list(self.terms)
        every_term = distinct_terms(term for fit in self.fits for term in fit.estimates.terms)
        for study in filter(None, dict.fromkeys(map(study_of, self.terms))):
            dummies = study.dummies_in(self.terms)
            estimated = [level_of(dummy) for dummy in study.dummies_in(every_term)]
            if len(dummies) == 1 < len(estimated):  # One dummy that was picked out is no event study.
                continue
            for level in dict.fromkeys(level for fit in self.fits for level in study.references_in(fit)):
                if level not in estimated:
                    _insert_in_time(shown, study.dummies_in(shown), level)
        return shown

    @cached_property
    def terms_by_row(self) -> list[tuple[str, list[Column]]]:
        """Each row's name and terms. Terms under one label share a row, unless a fit has more than one of them."""
        rows: list[tuple[str, list[Column]]] = []
        by_name: dict[str, list[Column]] = {}
        for term in self.terms_and_references:
            name = name_term(term, self.labels)
            partners = by_name.setdefault(name, [])
            both = (term.name in own and other.name in own for own in self.term_positions for other in partners)
            if partners and not any(both):
                partners.append(term)
            else:
                by_name[name] = [term]
                rows.append((name, by_name[name]))
        return _with_shared_studies_in_order(rows)

    def shown_estimates(self) -> list[tuple[int, At]]:
        """Each one's fit, and where that fit has it."""
        return [
            (position, (self.term_positions[position][term.name], cell))
            for position, fit in enumerate(self.fits)
            for term in self.terms
            if term.name in self.term_positions[position]
            for cell, (quantile, *others) in enumerate(fit.estimates.cells.keys)
            if quantile in self.quantiles and all(other in self.group_quantiles for other in others)
        ]

    def test_behind_stars(self, fit: int, at: At) -> ShownTest | None:
        """The first that has a p-value for this estimate."""
        return next(
            (test for test in self.options.tests if fit in test.by_fit and at in test.by_fit[fit].p_values), None
        )

    def group_quantiles_of(self, fit: int) -> Sequence[Quantile | None]:
        """The chosen ones that a fit has; a single None if it has no such index."""
        own = self.fits[fit].estimates.cells.group_quantiles
        if not own:
            return [None]
        chosen = [quantile for quantile in self.group_quantiles if quantile in own]
        if not chosen:
            raise OptionError(f"The fit {self.named_fits[fit].name!r} has none of the chosen group quantiles.")
        return chosen


def _with_shared_studies_in_order(rows: list[tuple[str, list[Column]]]) -> list[tuple[str, list[Column]]]:
    """Two event studies that share rows are one, and a period that only the second has takes its place in time."""
    for shared in dict.fromkeys(frozenset(map(study_of, terms)) for _, terms in rows):
        if len(shared) == 1 or None in shared:
            continue
        own = [row for row in rows if study_of(row[1][0]) in shared]
        places = places_in_time(level_of(terms[0]) for _, terms in own)
        start = rows.index(own[0])
        later = [row for row in rows[start:] if row not in own]
        rows = [*rows[:start], *sorted(own, key=lambda row: places[level_of(row[1][0])]), *later]
    return rows


def _insert_in_time(terms: list[Column], dummies: Sequence[Column], level: str) -> None:
    places = places_in_time([level, *map(level_of, dummies)])
    later = [dummy for dummy in dummies if places[level_of(dummy)] > places[level]]
    position = terms.index(later[0]) if later else terms.index(dummies[-1]) + 1
    terms.insert(position, at_level(dummies[0], level))
