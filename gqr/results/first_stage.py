"""FirstStage: every group's own quantile regression."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from gqr import options
from gqr.arrays import Floats
from gqr.console import for_console
from gqr.errors import DataError, GqrWarning, NotApplicableError, SampleWarning, counted, listing, warn
from gqr.formula.columns import INTERCEPT
from gqr.io.writing import PathLike
from gqr.report.figures.groups import plot_groups
from gqr.sample import dropped
from gqr.sample.complete_rows import ModelInputs
from gqr.stage1 import prediction
from gqr.stage1.changes import changes
from gqr.stage1.coefficients import back_substitute, loadings
from gqr.stage1.fitters import VARIANCES, run_fitters
from gqr.stage1.regressions import Regressions
from gqr.stage1.saved import file_format
from gqr.stage1.saved.stored import StoredFirstStage
from gqr.stage1.summaries import Quantile, Summaries, are_means
from gqr.stage1.thresholds import are_thresholds, axis_name, place_word
from gqr.stage2.group_effect import At, GroupEffect


class FirstStage:
    """Each group's quantile regression, as `gqr.first_stage` returns it.

    Methods that take `effect` and `at` choose each group's effect as `gqr.clp` does.

    Examples
    --------
    >>> stage = gqr.first_stage("score ~ income", gqr.simulate.trial().data, group="school")
    >>> stage.n_groups, stage.quantiles
    (60, (0.1, 0.25, 0.5, 0.75, 0.9))
    """

    def __init__(self, record: StoredFirstStage, regressions: Regressions | None = None) -> None:
        self._stored = record
        self._regressions = regressions  # The micro rows, kept only until the variances are known.

    @property
    def _summaries(self) -> Summaries:
        return self._stored.summaries

    @property
    def quantiles(self) -> tuple[Quantile, ...]:
        """The quantiles that were fitted; empty if it was fitted with ``below=``."""
        return () if self.below else self._places

    @property
    def below(self) -> tuple[Quantile, ...]:
        """The thresholds; empty if it was fitted at quantiles."""
        return self._places if are_thresholds(self._places) else ()

    @property
    def _places(self) -> tuple[Quantile, ...]:
        return self._summaries.quantiles

    @property
    def slopes(self) -> str:
        """Whether they are each group's "own", or "common" to all."""
        return "common" if self._summaries.fitter.shares_slopes else "own"

    @property
    def bias_correction(self) -> bool:
        """Whether the fits are corrected."""
        return self._summaries.fitter.corrects_bias

    @property
    def nobs(self) -> int:
        """The number of rows that were used."""
        return int(self._summaries.groups.sizes.sum())

    @property
    def n_groups(self) -> int:
        """The number of groups that were fitted."""
        return len(self._summaries.groups)

    @property
    def groups(self) -> pd.Index:
        """The keys of the groups that were fitted."""
        return self._summaries.groups.index

    @property
    def dropped(self) -> pd.DataFrame:
        """The rows and whole groups left out, by reason."""
        return dropped.to_frame(self._summaries.groups.dropped)

    def _index(self) -> pd.MultiIndex:
        """The group keys, then the quantile."""
        groups = self._summaries.groups
        quantile_count = len(self._places)
        keys = [groups.labels[name].factorize(sort=True) for name in groups.names]
        key_codes = [np.repeat(codes, quantile_count) for codes, _ in keys]
        return pd.MultiIndex(
            levels=[*(levels for _, levels in keys), self._places],
            codes=[*key_codes, np.tile(np.arange(quantile_count), len(groups))],
            names=[*groups.names, axis_name(self._places)],
        )

    @property
    def coefficients(self) -> pd.DataFrame:
        """A row for each group and quantile, and a column for each term; NaN where the group cannot say.

        Examples
        --------
        >>> stage = gqr.first_stage("score ~ income", gqr.simulate.trial().data, group="school")
        >>> stage.coefficients.head(3).round(1)
                         Intercept  income
        school quantile
        0      0.10           37.3     4.9
               0.25           42.2     3.0
               0.50           48.9     3.0
        """
        summaries = self._summaries
        terms = [INTERCEPT, *(column.name for column in summaries.varying_columns)]
        bases = summaries.bases
        values = back_substitute(bases, summaries.chosen_fits)
        for position, unit_vector in enumerate(np.eye(len(terms))):
            values[~loadings(bases, unit_vector).identified, :, position] = np.nan
        if summaries.fitter.shares_slopes:
            values[:, :, 1 + np.flatnonzero(~summaries.has_slope)] = np.nan
        return pd.DataFrame(values.reshape(-1, len(terms)), self._index(), terms)

    def fitted(self, data: Any) -> pd.DataFrame:
        """The fitted quantiles for people with given micro terms, in given groups.

        Parameters
        ----------
        data : DataFrame or path
            It needs the group's columns and those of the micro terms.

        Returns
        -------
        DataFrame
            A row for each of `data`, and a column for each quantile. It is NaN where the row is incomplete, or its
            group cannot say.

        Examples
        --------
        >>> stage = gqr.first_stage("score ~ income", gqr.simulate.trial().data, group="school")
        >>> stage.fitted(pd.DataFrame({"school": [0, 0], "income": [-1, 1]})).round(1)
        quantile  0.10  0.25  0.50  0.75  0.90
        0         32.4  39.2  45.9  49.5  55.4
        1         42.2  45.3  51.9  55.1  60.9
        """
        return prediction.fitted(self._stored, data)

    def _effects(self, effect: str, at: At) -> tuple[Floats, Floats]:
        """The effects `(groups, quantiles)`, NaN where not identified, and their loadings on the fits."""
        group_effect = GroupEffect(effect, at)
        summaries = self._summaries
        if group_effect.is_slope and summaries.fitter.shares_slopes:
            raise NotApplicableError(f"With common slopes, {effect} is the same in every group. See `coefficients`.")
        if isinstance(at, Mapping):
            summaries = replace(summaries, model_inputs=ModelInputs(self._stored.spec, context=self._stored.context))
        in_pool = np.ones(self.n_groups, bool)
        while True:  # Pooled means are those of the groups that identify the effect, as in CLP.
            pool = replace(summaries.groups, weight_sums=np.where(in_pool, summaries.groups.weight_sums, 0.0))
            point = group_effect.point(replace(summaries, groups=pool))
            effect_loadings, identified = loadings(summaries.bases, point.vector)
            if identified[in_pool].all() or not identified[in_pool].any():
                break
            in_pool &= identified
        for note in point.notes:
            if isinstance(note, GqrWarning):
                warn(note)
        if unidentified := int((~identified).sum()):
            warn(SampleWarning(f"The effect is NaN in {counted(unidentified, 'group')} that cannot identify it."))
        return point.effects(summaries), effect_loadings

    def to_frame(self, effect: str = INTERCEPT, at: At = "mean") -> pd.DataFrame:
        """Each group's effect at each quantile, in the form that `gqr.second_stage` takes.

        Parameters
        ----------
        effect, at
            As in `gqr.clp`.

        Returns
        -------
        DataFrame
            A row for each group, with its keys, and columns like `q0.25` or `below12`.

        Examples
        --------
        >>> stage = gqr.first_stage("score ~ income", gqr.simulate.trial().data, group="school")
        >>> stage.to_frame().head(2).round(1)
           school  q0.1  q0.25  q0.5  q0.75  q0.9
        0       0  37.4   42.3  48.9   52.3  58.2
        1       1  46.1   47.9  54.8   59.4  60.5
        """
        summaries = self._summaries
        prefix = "below" if self.below else "q"
        names = [prefix + (q if isinstance(q, str) else np.format_float_positional(q, trim="-")) for q in self._places]
        if clash := set(names) & set(summaries.groups.names):
            raise DataError(f"The group column {listing(clash)} has the name of a quantile's column. Rename it.")
        effects, _ = self._effects(effect, at)
        return pd.concat([self.groups.to_frame(index=False), pd.DataFrame(effects, columns=names)], axis=1)

    def change(self, over: str, per: float | None = None, effect: str = INTERCEPT, at: At = "mean") -> pd.DataFrame:
        """Like `to_frame`, for the change from each period to the next, labelled by the period at its start.

        Parameters
        ----------
        over : str
            The group column that holds the period.
        per : float
            Rescale each change to this many units of time, such as 10 for a decade.
        effect, at
            As in `gqr.clp`.

        Returns
        -------
        DataFrame
            A unit that lacks either period has no row; ``attrs["gaps"]`` counts those.

        Examples
        --------
        >>> workers = gqr.simulate.roll_out().data
        >>> stage = gqr.first_stage("log_wage ~ 1", workers, group=["state", "year"], quantiles=0.5)
        >>> stage.change("year").head(2).round(2)
           state  year  q0.5
        0      0  2010  0.08
        1      0  2011  0.06
        """
        per = None if per is None else options.read_number(per, "per", positive=True)
        return changes(self.to_frame(effect, at), self._summaries.groups.names, over, per)

    def _with_variances(self) -> StoredFirstStage:
        if self._regressions is not None and not are_means(self._places):
            fits = run_fitters([VARIANCES], self._regressions, self._summaries.fits)
            self._stored = replace(self._stored, summaries=replace(self._summaries, fits=fits))
        self._regressions = None
        return self._stored

    def conf_int(
        self,
        simultaneous: bool = False,
        *,
        effect: str = INTERCEPT,
        at: At = "mean",
        level: float = 0.95,
        small_sample: bool = True,
    ) -> pd.DataFrame:
        """Intervals for the groups' effects, from Powell's variance (CLP's Appendix D).

        A corrected fit is given the variance of the plain one. A mean beside the quantiles has no interval.

        Parameters
        ----------
        simultaneous : bool
            Whether the intervals at one quantile cover all groups at once.
        effect, at
            As in `gqr.clp`.
        level : float
            The confidence level.
        small_sample : bool
            Whether to use t, with as many degrees of freedom as the group has rows beyond the quantile, since those
            decide its variance. That rule is gqr's own. False gives CLP's normal intervals.

        Returns
        -------
        DataFrame
            A row for each group and quantile, with estimate, std_error, conf_low and conf_high.

        Examples
        --------
        >>> stage = gqr.first_stage("score ~ income", gqr.simulate.trial().data, group="school")
        >>> stage.conf_int().head(2).round(1)
                         estimate  std_error  conf_low  conf_high
        school quantile
        0      0.10          37.4        1.5      34.0       40.8
               0.25          42.3        1.6      38.9       45.6
        """
        from scipy import stats

        simultaneous = options.read_flag(simultaneous, "simultaneous")
        small_sample = options.read_flag(small_sample, "small_sample")
        level = options.read_level(level)
        summaries = self._with_variances().summaries
        if summaries.fitter.shares_slopes:
            raise NotApplicableError(
                f"These intervals are for each group's own regression, not for this first stage "
                f"({summaries.fitter.description}), whose groups are taken to be too small for them."
            )
        if self.below:
            raise NotApplicableError("These intervals are for quantiles, and this first stage was fitted with below=.")
        if VARIANCES not in summaries.fits and not are_means(self._places):
            raise NotApplicableError("This first stage was saved without its fits' variances. Fit it again.")
        if VARIANCES not in summaries.fits:
            raise NotApplicableError('These intervals are for quantiles, and this first stage has quantiles="mean".')
        effects, effect_loadings = self._effects(effect, at)
        variances = np.einsum("gp,gtpq,gq->gt", effect_loadings, summaries.fits[VARIANCES], effect_loadings)
        errors: Floats = np.where(np.isnan(effects), np.nan, np.sqrt(np.maximum(variances, 0)))
        # Groups are independent, so the largest |t| among G of them has this quantile.
        count = np.maximum(np.isfinite(errors).sum(axis=0), 1) if simultaneous else 1
        tails = [np.nan if quantile == "mean" else min(quantile, 1 - quantile) for quantile in summaries.quantiles]
        df = np.maximum(np.outer(summaries.groups.sizes, tails), 1) if small_sample else np.inf
        half = stats.t.ppf((1 + level ** (1 / count)) / 2, df) * errors
        columns = {"estimate": effects, "std_error": errors, "conf_low": effects - half, "conf_high": effects + half}
        return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, self._index())

    def plot(self, effect: str = INTERCEPT, at: At = "mean", *, ax: Any = None) -> Any:
        """Draw the groups' sizes, and the spread of their effects.

        Parameters
        ----------
        effect, at
            As in `gqr.clp`.
        ax : matplotlib axes
            Two, for both drawings; or one, for the spread alone.

        Returns
        -------
        matplotlib axes, or an array of two

        Examples
        --------
        >>> stage = gqr.first_stage("score ~ income", gqr.simulate.trial().data, group="school")
        >>> sizes, spread = stage.plot()
        """
        summaries = self._summaries
        effects, _ = self._effects(effect, at)
        return plot_groups(summaries.groups.sizes, effects, self._places, effect, ax)

    def save(self, path: PathLike) -> None:
        """Write the fits and their variances to a file that later releases open too, whole or not at all.

        Parameters
        ----------
        path : str or path
            A file that is there is replaced. The new one holds no person's row.

        Examples
        --------
        >>> stage = gqr.first_stage("score ~ income", gqr.simulate.trial().data, group="school")
        >>> stage.save("schools.gqr")
        """
        file_format.save(self._with_variances(), path)

    @classmethod
    def load(cls, path: PathLike, *, context: Mapping[str, Any] | None = None) -> Self:
        """Read what `save` wrote.

        Parameters
        ----------
        path : str or path
            A file that is damaged, or is of another kind, raises `FileError`.
        context : dict
            If the formula needed one, give it again.

        Returns
        -------
        FirstStage

        Examples
        --------
        >>> stage = gqr.first_stage("score ~ income", gqr.simulate.trial().data, group="school")
        >>> stage.save("schools.gqr")
        >>> gqr.FirstStage.load("schools.gqr").n_groups
        60
        """
        return cls(file_format.load(path, options.read_context(context)))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._with_variances(),)

    def __repr__(self) -> str:
        groups = self._summaries.groups
        kind = self._summaries.description
        return for_console(
            f"First stage{f' ({kind})' if kind else ''}: {self._stored.formula}\n"
            f"{counted(self.nobs, 'row')} in {counted(self.n_groups, 'group')} of {', '.join(groups.names)}, at "
            f"{place_word(self._places)}s {listing(self._places)}.\n{dropped.describe(groups.dropped)}"
        )
