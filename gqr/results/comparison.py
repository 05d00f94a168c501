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
    """Several fits by name, which print side by side. It is a mapping from those names to `Results`.

    `gqr.compare` returns one with the keys "clp", "md" and "chen", and a formula with several outcomes gives one by
    outcome.

    Parameters
    ----------
    fits : dict
        Any fits, under names of your own.

    Examples
    --------
    >>> pupils = gqr.simulate.trial().data
    >>> boys, girls = (gqr.md("score ~ 1 | treated", rows, group="school") for _, rows in pupils.groupby("girl"))
    >>> fits = gqr.Comparison({"Boys": boys, "Girls": girls})
    >>> fits["Girls"].n_groups
    60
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
        """Every fit's `Results.tidy`, one under another.

        Parameters
        ----------
        level : float
            The intervals' confidence level. By default each fit's.

        Returns
        -------
        DataFrame
            The column `method` holds the fits' names.

        Examples
        --------
        >>> fits = gqr.compare("score ~ income | treated", gqr.simulate.trial().data, group="school", quantiles=0.5)
        >>> fits.tidy().query("term == 'treated'")[["method", "group_quantile", "estimate"]].round(2)
           method  group_quantile  estimate
        1     clp             NaN      3.29
        4      md             NaN      3.29
        8    chen            0.25      3.82
        9    chen            0.50      3.14
        10   chen            0.75      2.73
        """
        frame = pd.concat(
            [results.tidy(level).assign(method=method) for method, results in self.items()], ignore_index=True
        )
        first = [name for name in ("method", "term", "quantile", "below", "group_quantile") if name in frame]
        return frame[[*first, *frame.columns.drop(first)]]

    def summary(self) -> Summary:
        """How the formula was read, the fits side by side, what was dropped, and every warning.

        Returns
        -------
        Summary

        Examples
        --------
        >>> fits = gqr.compare("score ~ income | treated", gqr.simulate.trial().data, group="school", quantiles=0.5)
        >>> "Chen" in fits.summary()
        True
        """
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
        """Draw the fits over one another, with pointwise bands.

        Chen shows its most central group quantile, unless `group_quantiles` chooses others.

        Parameters
        ----------
        term, quantiles, group_quantiles, mean, labels, ax
            As in `Results.plot`.

        Returns
        -------
        matplotlib axes, or for several terms an array of them

        Examples
        --------
        >>> pupils = gqr.simulate.trial().data
        >>> fits = gqr.compare("score ~ income | treated", pupils, group="school", methods=["clp", "md"])
        >>> fits.plot().figure.savefig("methods.pdf")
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
        >>> fits = gqr.compare("score ~ income | treated", gqr.simulate.trial().data, group="school", quantiles=0.5)
        >>> fits.save("methods.gqr")
        """
        file_format.save(path, archive.COMPARISON, {name: results._saved() for name, results in self.items()})

    @classmethod
    def load(cls, path: PathLike) -> "Comparison":
        """Read what `save` wrote.

        Parameters
        ----------
        path : str or path
            A file that is damaged, or is of another kind, raises `FileError`.

        Returns
        -------
        Comparison
            Each of its fits is as `Results.load` gives it.

        Examples
        --------
        >>> fits = gqr.compare("score ~ income | treated", gqr.simulate.trial().data, group="school", quantiles=0.5)
        >>> fits.save("methods.gqr")
        >>> list(gqr.Comparison.load("methods.gqr"))
        ['clp', 'md', 'chen']
        """
        saved = file_format.load(path, archive.COMPARISON)
        return cls({name: Results._from_saved(fit) for name, fit in saved.items()})

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
