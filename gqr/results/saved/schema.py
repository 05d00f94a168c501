"""Every record that a saved fit may hold, with its fields, under the names that the file gives them.

Those names never change. The classes and their modules are free to:

- A field that is renamed in the code keeps its name here, and gains an entry in `renamed`.
- A new field is listed here, and needs a default, which older files get. One that no loaded fit reads is `left_out`.
- A field that the code loses is listed as `retired`, and skipped in the files that have it.
- A method's own records are added from its folder, as in `estimators/did/saved.py`.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from gqr.expressions.term_state import TermState
from gqr.formula.columns import Column, FactorColumn
from gqr.formula.terms import FixedEffect
from gqr.inference.estimates import Estimates, Resampling
from gqr.inference.influences import Influences
from gqr.inference.instruments.acceptance import JointTest
from gqr.inference.instruments.j_test import JTest
from gqr.inference.instruments.strength import Strength
from gqr.inference.inverted_band import InvertedBand
from gqr.inference.resampling.draws import Draws
from gqr.report.record import Fit, GroupValues, SampleUsed, Specification
from gqr.results.saved.second_stage import SavedSecondStage
from gqr.sample.dropped import Loss
from gqr.stage2.cells import Axis, Cells
from gqr.stage2.clusters import Clustering, Clusters
from gqr.stage2.fixed_effects.absorb import AbsorbedEffect
from gqr.stage2.linear.basis import Basis
from gqr.stage2.linear.iv import LinearStage, TwoStageLeastSquares, TwoStepGmm
from gqr.stage2.linear.keys import Deviation, EffectDummy, GroupMean
from gqr.stage2.linear.linear_form import LinearForm
from gqr.stage2.linear.outcomes import Outcomes
from gqr.stage2.linear.system import ColumnRoles, System, SystemRows
from gqr.stage2.rounding import Rounding
from gqr.stage2.solution import Ties


@dataclass(frozen=True)
class SavedFit:
    fit: Fit
    second_stage: SavedSecondStage | None  # None for estimates that were derived from others
    staggered: Any  # for gqr.did, its `StaggeredFits`


@dataclass(frozen=True)
class Record:
    name: str
    kind: type
    fields: str  # their names in the file, with spaces between
    renamed: Mapping[str, str] = field(default_factory=dict)  # from a name in the file to that in the code
    left_out: tuple[str, ...] = ()  # by their names in the code
    retired: tuple[str, ...] = ()
    # By type, what makes this record of an object that cannot be saved as it is.
    made_from: Mapping[type, Callable[[Any], Any]] = field(default_factory=dict)

    @property
    def attributes(self) -> dict[str, str]:
        return {name: self.renamed.get(name, name) for name in self.fields.split()}

    def take_apart(self, value: Any) -> dict[str, Any]:
        if type(value) in self.made_from:
            value = self.made_from[type(value)](value)
        return {name: getattr(value, attribute) for name, attribute in self.attributes.items()}

    def put_together(self, fields: Mapping[str, Any]) -> Any:
        attributes = self.attributes
        return self.kind(**{attributes[name]: value for name, value in fields.items() if name not in self.retired})


class Schema:
    def __init__(self) -> None:
        self.by_name: dict[str, Record] = {}
        self._by_type: dict[type, Record] = {}

    def add(self, *records: Record) -> None:
        for record in records:
            assert record.name not in self.by_name
            self.by_name[record.name] = record
            self._by_type |= dict.fromkeys([record.kind, *record.made_from], record)

    def record_of(self, value: Any) -> Record | None:
        return self._by_type.get(type(value))


SCHEMA = Schema()

# The fit and its description
SCHEMA.add(
    Record("saved_fit", SavedFit, "fit second_stage staggered"),
    Record(
        "fit",
        Fit,
        "estimates name title estimand specification samples references term_state labels group_weights first_stage "
        "point variance_formula effective_clusters group_values strength group_strength j_test common_slopes_test "
        "is_staggered leads notes",
    ),
    Record(
        "specification",
        Specification,
        "formula outcome group micro group_level endogenous instruments absorbed absorbed_by_fit contrasts cluster "
        "weights",
    ),
    Record("fixed_effect", FixedEffect, "keys slopes"),
    Record("sample", SampleUsed, "groups row_count dropped dummies codes"),
    Record("loss", Loss, "reason rows groups ordinary"),
    Record(
        "term_state", TermState, "numeric levels states statistics level_pairs value_labels orders varies level_order"
    ),
    Record("group_values", GroupValues, "outcomes weights columns are_zero are_untreated"),
    Record("strength", Strength, "term f_statistic df p_value partial_r_squared conditional_f"),
    Record("j_test", JTest, "statistics df"),
)

# The estimates
SCHEMA.add(
    Record(
        "estimates",
        Estimates,
        "terms cells values influences small_sample level inherited_psd_corrections resampling failed_share own_df "
        "joint_test inverted sources",
    ),
    Record("column", Column, "name term role factors"),
    Record("factor", FactorColumn, "factor name variable level is_event multiplier is_reference"),
    Record("cells", Cells, "axes"),
    Record("axis", Axis, "name values"),
    Record("influences", Influences, "labels values small_sample_factor null_slopes"),
    Record("resampling", Resampling, "draws labels cluster_count is_needed placebo_design"),
    Record("draws", Draws, "count seed"),
    Record("inverted_band", InvertedBand, "tails low high"),
    Record("joint_test", JointTest, "coefficients influences df loadings"),
)

# The second stage's design
SCHEMA.add(
    Record(
        "second_stage",
        SavedSecondStage,
        "clusters linear_forms own_positions jackknifed carried twin ties influences refits is_linear_in_outcomes",
    ),
    Record("ties", Ties, "are_tied are_held"),
    Record("clusters", Clusters, "clusterings"),
    Record("clustering", Clustering, "codes labels"),
    Record("linear_form", LinearForm, "basis mixing group_of_row sqrt_weights outcome_rounding"),
    Record("rounding", Rounding, "by_group shared row_count"),
    Record("linear_stage", LinearStage, "systems method clusters has_estimated_weights"),
    Record("2sls", TwoStageLeastSquares, "within_first"),
    Record("gmm", TwoStepGmm, ""),
    Record("system", System, "rows model outcomes outcome_rounding x z collinear"),
    Record("rows", SystemRows, "sqrt_weights group_of_row fixed_effects within_spread"),
    Record("absorbed_effect", AbsorbedEffect, "name codes slopes"),
    Record("roles", ColumnRoles, "exogenous endogenous internal_instruments external_instruments"),
    Record(
        "outcomes",
        Outcomes,
        "values",
        renamed={"values": "held"},
        left_out=("stacked",),
        made_from={Outcomes: lambda outcomes: Outcomes(outcomes.whole())},
    ),
    Record("basis", Basis, "keys q r centres"),
    Record("deviation", Deviation, "column"),
    Record("group_mean", GroupMean, "column"),
    Record("effect_dummy", EffectDummy, "effect level slope"),
)
