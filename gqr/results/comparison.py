"""Comparison: several fits by name."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from gqr.errors import OptionError
from gqr.inference.estimates import Terms
from gqr.io import archive
from gqr.io.writing import PathLike
from gqr.report.arguments import as_text, read_labels
from gqr.report.figures.effects import plot_effects
from gqr.report.figures.series import FigureOptions
from gqr.report.named_fits import NamedFit
from gqr.report.record import Fit
from gqr.report.summary import Summary, summary_of
from gqr.results.results import Results, mean_record
from gqr.results.saved import file_format


class Comparison(Mapping[str, Results]):
    """What `gqr.compare` returns: a mapping from "clp", "md" and "chen" to their `Results`.

    `Comparison({"Boys": boys, "Girls": girls})` sets any fits side by side under names of your own.
    """

    def __init__(self, fits: Mapping[str, Results]) -> None:
        self._fits = dict(fits)
        if not self._fits or not all(isinstance(results, Results) for results in self._fits.values()):
            raise OptionError('A Comparison takes a dict of fits, such as {"Boys": boys, "Girls": girls}.')

    def __getitem__(self, method: str) -> Results:
        return self._fits[method]

    def __iter__(self) -> Iterator[str]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    @property
    def _records(self) -> dict[str, Fit]:
        """By the names that are shown: a key that is only the fit's method is given in full, "MD within" for "md"."""
        records = {}
        for key, results in self.items():
            method = results._fit.name
            is_method = key == re.split(r"\W", method.lower())[0]
            name = method if is_method and method not in self else as_text(key)
            while name in records:  # The keys 1 and "1"
                name += "'"
            records[name] = results._fit
        return records

    @property
    def dropped(self) -> pd.DataFrame:
        """The rows and groups left out, by method and reason. It shows what the common sample cost each."""
        return pd.concat({method: results.dropped for method, results in self.items()}, names=["method"])

    def tidy(self, level: float | None = None) -> pd.DataFrame:
        """Every method's `tidy()`, with a `method` column."""
        frame = pd.concat(
            [results.tidy(level).assign(method=method) for method, results in self.items()], ignore_index=True
        )
        first = [name for name in ("method", "term", "quantile", "below", "group_quantile") if name in frame]
        return frame[[*first, *frame.columns.drop(first)]]

    def summary(self) -> Summary:
        """How the formula was read, the methods side by side, what was dropped, and every warning."""
        return summary_of(self._records)

    def plot(
        self,
        term: Terms = None,
        *,
        quantiles: Any = None,
        group_quantiles: Any = None,
        mean: Results | None = None,
        labels: Mapping[str, str] | None = None,
        ax: Any = None,
    ) -> Any:
        """Overlay the methods, with pointwise bands. The arguments are those of `Results.plot`.

        Chen shows its most central group quantile, unless `group_quantiles` chooses others.
        """
        chosen = FigureOptions(
            quantiles=quantiles, group_quantiles=group_quantiles, mean=mean_record(mean), labels=read_labels(labels)
        )
        return plot_effects([NamedFit((name,), fit) for name, fit in self._records.items()], term, chosen, ax)

    def save(self, path: PathLike) -> None:
        """Write all the fits and their names to one file, as `Results.save` writes one.

        Parameters
        ----------
        path : str or path
            A file that is there is replaced.

        Examples
        --------
        >>> import gqr, os, tempfile
        >>> fits = gqr.compare("y ~ z | x", gqr.simulate.clp_design().data, group="group", quantiles=[0.5])
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fits.save(os.path.join(folder, "simulated.gqr"))
        ...     loaded = gqr.Comparison.load(os.path.join(folder, "simulated.gqr"))
        """
        file_format.save(path, archive.COMPARISON, {name: results._saved() for name, results in self.items()})

    @classmethod
    def load(cls, path: PathLike) -> "Comparison":
        """Read what `save` wrote, whose example shows both.

        Parameters
        ----------
        path : str or path
            A file that is damaged, or is of another kind, raises `FileError`.

        Returns
        -------
        Comparison
            Each of its fits is as `Results.load` gives it.
        """
        saved = file_format.load(path, archive.COMPARISON)
        return cls({name: Results._from_saved(fit) for name, fit in saved.items()})

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
