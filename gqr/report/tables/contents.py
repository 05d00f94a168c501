"""The fits, terms and quantiles that a table shows, and their names."""

from collections.abc import Sequence

from gqr.errors import OptionError
from gqr.report.arguments import choose_quantiles
from gqr.report.named_fits import NamedFit, distinct_terms
from gqr.report.names import name_quantiles
from gqr.report.record import prominence
from gqr.report.tables.table_options import TableOptions
from gqr.stage1.summaries import Quantile


class Contents:
    """Elsewhere in a table, a fit is known by its position in `fits`."""

    def __init__(self, named_fits: Sequence[NamedFit], options: TableOptions) -> None:
        self.named_fits = named_fits
        self.options = options
        self.fits = [named.fit for named in named_fits]
        self.labels = {name: text for fit in self.fits for name, text in fit.labels.items()} | dict(options.labels)
        terms = sorted((term for fit in self.fits for term in fit.estimates.terms), key=prominence)
        self.terms = options.choose_terms(distinct_terms(terms))
        within = [quantile for fit in self.fits for quantile in fit.estimates.cells.quantiles]
        between = [quantile for fit in self.fits for quantile in fit.estimates.cells.group_quantiles]
        self.quantiles = name_quantiles(choose_quantiles(options.quantiles, within, "quantile"))
        self.group_quantiles = name_quantiles(choose_quantiles(options.group_quantiles, between, "group quantile"))

    def group_quantiles_of(self, fit: int) -> Sequence[Quantile | None]:
        """The chosen ones that a fit has; a single None if it has no such index."""
        own = self.fits[fit].estimates.cells.group_quantiles
        if not own:
            return [None]
        chosen = [quantile for quantile in self.group_quantiles if quantile in own]
        if not chosen:
            raise OptionError(f"The fit {self.named_fits[fit].name!r} has none of the chosen group quantiles.")
        return chosen
