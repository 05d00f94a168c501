"""What an estimator returns. Inference asks it for what it needs, and never which estimator made it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, Self

from gqr.arrays import Bools, Floats
from gqr.errors import GqrWarning, NotApplicableError
from gqr.formula.columns import Column
from gqr.stage1.summaries import Summaries
from gqr.stage2.borrowed_slopes import BorrowedError, BorrowedSlopes
from gqr.stage2.cells import Cells
from gqr.stage2.clusters import Clusters
from gqr.stage2.common_slopes import CommonSlopes, FixedSlopesReassignment, Respond, linear_response
from gqr.stage2.fixed_effects.absorb import AbsorbedEffect
from gqr.stage2.leave_out import LeaveOut
from gqr.stage2.linear.iv import LinearStage, TwoStepGmm
from gqr.stage2.linear.linear_form import LinearForm
from gqr.stage2.linear.system import System
from gqr.stage2.placebos import Placebos
from gqr.stage2.pooled_spread import PooledSpread
from gqr.stage2.reassignment import FormulaReassignment, Reassignment

# From a multiplier of each group's weight `(groups,)`, where zero leaves it out, to estimates `(terms, cells)`.
# A Results keeps it, so it must be picklable: a bound method or a partial, not a closure.
Refit = Callable[[Floats], Floats]


class Ties(NamedTuple):
    """Where mass points in the outcome make the usual errors too small. Only the default errors heed it."""

    are_tied: Bools  # (cells,) many groups have one value there, so an error is at least the pooled one
    are_held: Bools  # (terms, cells) the estimate can hardly move, and gets no error


@dataclass(frozen=True, kw_only=True)
class Solution:
    title: str
    terms: tuple[Column, ...]
    cells: Cells
    values: Floats  # (terms, cells)
    clusters: Clusters
    # (clusters, terms, cells) for each clustering, with no small-sample factor. If there is no formula for
    # them there are none, and the errors are the placebos' or else the bootstrap's.
    influences: tuple[Floats, ...]
    placebos: Placebos | None = None

    # For the small-sample factor C/(C−1) · (N−1)/(N−K).
    observations: int  # N
    absorbed: tuple[AbsorbedEffect, ...] = ()  # what K counts besides the terms
    counts_parameters: bool = True  # if not, the factor is C/(C−1) alone

    # Without one of these, the methods that need it refuse the fit.
    refit: Refit | None = None  # the jackknife and the bootstrap
    # A quick way to many refits under positive multipliers `(draws, groups)`, without the `carried` error.
    refit_many: Refit | None = None
    # The default errors' centred refits `(draws, terms, cells)` by the clustering's position, once they are made.
    kept_refits: dict[int, Floats] = field(default_factory=dict, init=False, repr=False, compare=False)
    refit_holds_rows: bool = False  # if so, a Results does not keep it
    leave_out: LeaveOut | None = None  # the adjusted jackknife, if there is no `linear`
    reassignment: Reassignment | None = None  # the permutation test
    linear: LinearStage | None = None  # Anderson-Rubin, J, the wild bootstrap, to_linearmodels
    system: System | None = None  # its regressors and instruments: instrument strength
    # Together they cover the cells, in order. For a fit that is not linear, they are those of its linear twin.
    linear_forms: tuple[LinearForm, ...] = ()  # effective clusters, and telling rounding from variation
    is_linear_in_outcomes: bool = False  # without `linear`: its errors then scale as its twin's do on these outcomes
    # Without a `system`: gives the terms `(terms,)` whose errors the design alone keeps from showing a group's shock.
    are_blind_to_shocks: Callable[[], Bools] | None = None
    # Set by `with_first_stage_error`. `linear` and `system` then hold the slopes fixed, and have no term for them.
    common_slopes: CommonSlopes | None = None
    pooled_spread: PooledSpread | None = None  # the same, where own slopes are bias-corrected or borrowed
    ties: Ties | None = None

    # For the summary and the foot of a table.
    group_weights: str = "equal"
    point: str | None = None  # where each group's effect is taken
    references: Mapping[str, list[str]] = field(default_factory=dict)  # of the dummies that the estimator makes
    variance_formula: str | None = None  # the source of the errors, if it is not the empirical scores
    j_statistics: Floats | None = None  # (cells,)
    notes: tuple[GqrWarning | str, ...] = ()  # a plain text shows in the summary, without a warning

    def __post_init__(self) -> None:
        shape = (len(self.terms), len(self.cells))
        expected = [shape, *((clustering.count, *shape) for clustering in self.clusters.clusterings if self.influences)]
        found = [self.values.shape, *(influences.shape for influences in self.influences)]
        if found != expected:
            raise ValueError(f"The values and influences of {self.title} have the shapes {found}, not {expected}.")

    @property
    def carried(self) -> CommonSlopes | PooledSpread | None:
        """What the first stage estimated from all groups together, and whose error the estimates carry."""
        return self.common_slopes or self.pooled_spread

    @property
    def own_positions(self) -> list[int]:
        """Each term's place among the second stage's own, or −1 for a common slope."""
        slopes = self.common_slopes
        if slopes is None:
            return list(range(len(self.terms)))
        return [-1 if slopes.is_slope(term) else int(place) for term, place in enumerate(slopes.order)]

    @classmethod
    def of_linear(cls, stage: LinearStage, summaries: Summaries, *, title: str, **fields: Any) -> Self:
        """Fit a linear stage. `fields` gives the observations and any description."""
        fit = stage.fit()
        system = stage.system
        if isinstance(stage.method, TwoStepGmm):
            title += ", two-step GMM"
        elif system.model.endogenous and not stage.method.within_first:
            title += ", 2SLS"
        return cls(
            title=title,
            terms=system.terms,
            cells=Cells.of(summaries.quantiles),
            values=fit.values,
            clusters=stage.clusters,
            influences=fit.influences,
            absorbed=system.rows.fixed_effects,
            refit=stage.refit,
            reassignment=FormulaReassignment.of(stage, summaries),
            linear=stage,
            system=system,
            linear_forms=fit.forms,
            j_statistics=fit.j_statistics,
            **fields,
        )

    def with_first_stage_error(
        self,
        summaries: Summaries,
        point: Floats | None = None,
        *,
        respond: Respond | None = None,
        report: bool = False,
        borrowed: BorrowedSlopes | None = None,
    ) -> Self:
        """Add the error of common slopes, or of the bias correction, to a solution from `summaries.effects(point)`.

        Without a point, the solution was made from the stacked fits. `borrowed` is that of its `EffectPoint`.
        Its influences, jackknife, bootstrap and tests then allow for that error. An estimator whose `linear_forms` are
        not its own derivative gives that as `respond`. With `report`, the slopes become terms of the solution.
        """
        if point is None or not summaries.fitter.shares_slopes:
            spread = PooledSpread.of(summaries, point, self.linear_forms, respond)
            if borrowed is not None:
                respond = respond or partial(linear_response, self.linear_forms)
                spread = BorrowedError.beside(spread, borrowed, summaries, respond)
            return self._with_pooled_spread(spread)
        respond = respond or partial(linear_response, self.linear_forms)
        slopes = CommonSlopes.of(summaries, point, self.terms, respond, report)
        if slopes is None:
            return self
        terms = (*self.terms, *slopes.terms)
        by_clustering = zip(self.clusters.clusterings, self.influences, strict=bool(self.influences))
        reassignment = self.reassignment
        return replace(
            self,
            terms=tuple(terms[position] for position in slopes.order),
            values=slopes.beside(self.values, slopes.values),
            influences=tuple(
                slopes.changes(own, slopes.cluster_influences(clustering)) for clustering, own in by_clustering
            ),
            refit=None if self.refit is None else partial(slopes.refit, self.refit),
            reassignment=None if reassignment is None else FixedSlopesReassignment.of(reassignment, slopes, summaries),
            linear_forms=slopes.linear_forms(self.linear_forms),
            common_slopes=slopes,
        )

    def _with_pooled_spread(self, spread: PooledSpread | None) -> Self:
        if spread is None:
            return self
        by_clustering = zip(self.clusters.clusterings, self.influences, strict=bool(self.influences))
        return replace(
            self,
            influences=tuple(spread.changes(own, spread.cluster_influences(way)) for way, own in by_clustering),
            refit=None if self.refit is None else partial(spread.refit, self.refit),
            pooled_spread=spread,
        )

    def require_linear(self, method: str) -> LinearStage:
        if self.linear is None:
            raise NotApplicableError(
                f"{method} needs a linear second stage that is one regression, so it applies to plain CLP and MD, "
                f"not to {self.title}."
            )
        return self.linear

    def require_reassignment(self) -> Reassignment:
        if self.reassignment is None and not self.influences:
            raise NotApplicableError(
                "The permutation test needs a standard error for each reassignment, and this fit's come from a whole "
                "bootstrap. Use it on a plain fit of gqr.clp, gqr.md or gqr.chen."
            )
        if self.reassignment is None:
            raise NotApplicableError(f"The permutation test reassigns the treatment, which {self.title} cannot do.")
        return self.reassignment

    def require_refit(self, method: str) -> Refit:
        if self.placebos is not None:
            raise NotApplicableError(
                f"{method} reweights the units, which shows nothing of a shock to a single treated one. This fit's "
                "errors come from placebos; for a test that assumes less, use permutation_test()."
            )
        if self.refit is None and self.refit_holds_rows:
            raise NotApplicableError(
                f"{method} would need the micro rows, which a fit does not keep. This fit's errors are the "
                "bootstrap's already: for other draws, fit it again with draws= and seed=."
            )
        if self.refit is None:
            raise NotApplicableError(f"{method} refits the second stage, and that of {self.title} cannot be refitted.")
        return self.refit
