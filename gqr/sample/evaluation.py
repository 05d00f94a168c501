"""Compute each factor once, and drop the rows in which one has no value.

The row-wise factors come first. The rows that they leave are the complete rows, from which the other factors learn.
Rows that one of those then rules out are taken out of the results, and nothing is learnt again.
"""

import copy
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from gqr.arrays import Bools, Floats, Ints
from gqr.errors import GqrError
from gqr.expressions.computed import Computed, read_result
from gqr.expressions.dummies import DummyOptions
from gqr.expressions.run import run
from gqr.expressions.stateful import Learner
from gqr.expressions.term_state import TermState
from gqr.expressions.values import Categories, Numbers, to_value, unknown_levels
from gqr.expressions.variables import Variable
from gqr.formula.factors import Factor, order_dependence_error
from gqr.sample.complete_rows import CompleteRows, ModelInputs
from gqr.sample.grouping import RowOrder, varies_in_groups
from gqr.threads import ONE_THREAD, ThreadOptions


@dataclass(frozen=True)
class Evaluation:
    rows: CompleteRows
    row_order: RowOrder
    weights: Floats | None  # (rows,)
    term_state: TermState
    values: dict[Factor, Numbers | Categories]


def evaluate_factors(
    model_inputs: ModelInputs,
    table: Mapping[str, pd.Series],
    term_state: TermState | None,
    threads: ThreadOptions = ONE_THREAD,
    arranged_later: Collection[Factor] = (),
) -> Evaluation:
    """Of the factors that can be `arranged_later`, bare numbers that vary in groups are left `in_data_order`."""
    evaluator = _Evaluator(model_inputs, table, term_state, threads)
    left = {factor: numbers for factor in arranged_later if (numbers := evaluator.as_in_data(factor))}
    factors = [factor for factor in model_inputs.spec.factors if factor not in left]
    for factor in factors:
        if factor.is_row_wise:
            evaluator.add(factor)
        else:
            evaluator.require_finite_inputs(factor)
    evaluator.take_out_dropped_rows()
    for factor in factors:
        if not factor.is_row_wise:
            evaluator.add(factor)
    evaluator.take_out_dropped_rows()
    for factor in factors:
        evaluator.require_known_levels(factor)
    evaluator.take_out_dropped_rows()
    return Evaluation(
        rows=evaluator.rows,
        row_order=evaluator.row_order,
        weights=evaluator.weights,
        term_state=evaluator.term_state,
        values={
            factor: left.get(factor) or to_value(factor, evaluator.computed[factor], evaluator.term_state)
            for factor in model_inputs.spec.factors
        },
    )


def depends_on_other_rows(
    factor: Factor, model_inputs: ModelInputs, table: Mapping[str, pd.Series], term_state: TermState
) -> bool:
    """Whether a row's value changes with the rows beside it, even though the term state fixes what was learnt."""
    return factor.uses_group or (
        factor.learns and _Evaluator(model_inputs, table, term_state, ONE_THREAD).changes_with_other_rows(factor)
    )


class _Evaluator:
    def __init__(
        self,
        model_inputs: ModelInputs,
        table: Mapping[str, pd.Series],
        term_state: TermState | None,
        threads: ThreadOptions,
    ) -> None:
        self.model_inputs = model_inputs
        self.term_state = TermState() if term_state is None else copy.deepcopy(term_state)
        self.rows = CompleteRows(model_inputs, table, self.term_state, threads)
        self.computed: dict[Factor, Computed] = {}
        self._is_constant: dict[str, bool] = {}  # by column
        self._lay_out()

    def _lay_out(self) -> None:
        self.row_order = self.rows.row_order()
        self.weights = None
        if self.model_inputs.weights:
            weights = self.row_order.arrange(self.rows.numbers[self.model_inputs.weights].values)
            self.weights = np.ascontiguousarray(weights, np.float64)

    def as_in_data(self, factor: Factor) -> Numbers | None:
        """If it is a bare numeric column that varies in groups. There is nothing to compute, and it drops no row."""
        if not factor.is_column or factor.name in self.term_state.levels:
            return None
        (variable,) = self.rows.inputs[factor]
        if variable.levels is not None or self._has_group_level_inputs(factor):
            return None
        return Numbers(names=(variable.name,), values=variable.values[None], by_group=False, in_data_order=True)

    def add(self, factor: Factor) -> None:
        by_group = factor.is_row_wise and self._has_group_level_inputs(factor)
        variables = self._inputs(factor, by_group)
        if factor.is_column:
            # Numbers that were categories when the term state was made still are, as in at= or in new data.
            was_categorical = factor.name in self.term_state.levels and variables[0].levels is None
            options = DummyOptions() if was_categorical else None
            self.computed[factor] = Computed(variables=tuple(variables), by_group=by_group, options=options)
            return
        self._note_variation(factor, variables)
        term_state_before = copy.deepcopy(self.term_state) if factor.is_opaque else None
        computed = self._compute(factor, variables, self.term_state, by_group)
        if term_state_before is not None:
            self._refuse_order_dependence(factor, variables, computed, term_state_before)
        self.computed[factor] = computed
        reason = f"{factor.name} has no level" if computed.variables[0].levels is not None else None
        for undefined in computed.undefined(factor):
            self._drop_undefined(factor, undefined, by_group, reason)

    def require_finite_inputs(self, factor: Factor) -> None:
        """Drop the rows that would spoil what a factor learns, such as those with x = 0 in center(log(x))."""
        variables = self._inputs(factor, by_group=False)
        for code in factor.learning_inputs:
            argument = replace(factor, code=code, learns=False)
            values = run(
                argument, variables, self.model_inputs.context, Learner(argument, self.term_state, self._group_mean)
            )
            if isinstance(values, pd.Series) and values.dtype.kind == "f" and len(values) == self.row_order.row_count:
                self._drop_undefined(factor, ~np.isfinite(values.to_numpy()), by_group=False)

    def require_known_levels(self, factor: Factor) -> None:
        computed = self.computed[factor]
        is_unknown = unknown_levels(factor, computed, self.term_state)
        if is_unknown is not None and is_unknown.any():
            reason = f"{factor.name} has a level that the fitted model does not have"
            self.rows.drop(self._in_data_order(is_unknown, computed.by_group), reason)

    def take_out_dropped_rows(self) -> None:
        if self.rows.keep is self.row_order.keep or self.rows.keep is None:
            return
        kept_rows = self.row_order.arrange(self.rows.keep)
        kept_groups = np.logical_or.reduceat(kept_rows, self.row_order.starts[:-1])
        self._lay_out()
        for factor, computed in self.computed.items():
            self.computed[factor] = computed.take(kept_groups if computed.by_group else kept_rows)

    def _has_group_level_inputs(self, factor: Factor) -> bool:
        """If so, one row of each group is enough to compute it on."""
        for variable in self.rows.inputs[factor]:
            if variable.missing is not None and variable.name in factor.optional_columns:
                return False
            if variable.name not in self._is_constant:
                self._is_constant[variable.name] = self.row_order.first_varying(variable) is None
            if not self._is_constant[variable.name]:
                return False
        return True

    def _inputs(self, factor: Factor, by_group: bool) -> list[Variable]:
        variables = self.rows.inputs[factor]
        if by_group:
            return [variable.take(self.row_order.firsts) for variable in variables]
        return [self.row_order.arrange_variable(variable) for variable in variables]

    def _compute(
        self,
        factor: Factor,
        variables: list[Variable],
        term_state: TermState,
        by_group: bool,
        shuffle: Ints | None = None,
    ) -> Computed:
        """`shuffle` is the order in which `variables` have the kept rows, if they are not sorted by group."""

        def group_mean(values: Floats) -> Floats:
            return self._group_mean(values) if shuffle is None else self._group_mean(values[shuffle.argsort()])[shuffle]

        result = run(factor, variables, self.model_inputs.context, Learner(factor, term_state, group_mean))
        units = len(self.row_order.sizes) if by_group else self.row_order.row_count
        length = len(variables[0].values) if variables else units
        return read_result(factor, result, length, by_group)

    def _group_mean(self, values: Floats) -> Floats:
        row_order = self.row_order
        is_finite = np.isfinite(values)
        weights = self.weights
        summands = values
        if not is_finite.all():
            weights = np.where(is_finite, 1.0 if weights is None else weights, 0.0)
            summands = np.where(is_finite, values, 0.0)
        if weights is None:
            means = row_order.sums(summands) / row_order.sizes
        else:
            means = row_order.sums(summands * weights) / row_order.sums(weights)
        # Where the values are all equal, so is their mean: x > mean(x) must not hang on rounding.
        low, high = row_order.ranges(values)
        return np.repeat(np.where(low == high, low, means), row_order.sizes)

    def _note_variation(self, factor: Factor, variables: list[Variable]) -> None:
        for variable in variables:
            is_demeaned = any(variable.name in columns for columns in factor.demeaned_columns)
            if is_demeaned and variable.name not in self.term_state.varies:
                values = variable.values
                if values.dtype.kind == "f" or variable.missing is not None:
                    is_known = np.isfinite(values) if variable.missing is None else ~variable.missing
                    values = values if is_known.all() else np.where(is_known & np.isfinite(values), values, 0.0)
                low, high = (ends.astype(np.float64) for ends in self.row_order.ranges(values))
                self.term_state.varies[variable.name] = bool(varies_in_groups(low, high, meant_constant=True).any())

    def _refuse_order_dependence(
        self, factor: Factor, variables: list[Variable], computed: Computed, term_state: TermState
    ) -> None:
        shuffle = np.random.default_rng(0).permutation(self.row_order.row_count)
        shuffled = [variable.take(shuffle) for variable in variables]
        if not self._compute(factor, shuffled, term_state, False, shuffle).agrees_with(computed.take(shuffle)):
            raise order_dependence_error(factor.name)

    def changes_with_other_rows(self, factor: Factor) -> bool:
        """Compute the factor again on one row alone, and beside made-up rows."""
        variables = self._inputs(factor, by_group=False)
        rows = np.arange(self.row_order.row_count)

        def compute(inputs: list[Variable]) -> Computed:
            return self._compute(factor, inputs, copy.deepcopy(self.term_state), by_group=False)

        usual = compute(variables)
        trials = [([variable.take(alone) for variable in variables], alone) for alone in (rows[:1], rows[-1:])]
        trials.append(([_with_outlying_rows(variable) for variable in variables], rows))
        for inputs, shared_rows in trials:
            try:
                trial = compute(inputs)
            except GqrError:  # A spline or a look-up table may have no value for made-up rows.
                continue
            if not trial.take(np.arange(len(shared_rows))).agrees_with(usual.take(shared_rows)):
                return True
        return False

    def _drop_undefined(self, factor: Factor, undefined: Bools, by_group: bool, reason: str | None = None) -> None:
        if undefined.any():
            rows = self._in_data_order(undefined, by_group)
            self.rows.drop_undefined(factor, rows, reason or f"{factor.name} is not finite")

    def _in_data_order(self, mask: Bools, by_group: bool) -> Bools:
        by_row = np.repeat(mask, self.row_order.sizes) if by_group else mask
        rows = np.zeros(len(self.rows.codes), bool)
        rows[self.row_order.order[by_row]] = True
        return rows


def _with_outlying_rows(variable: Variable) -> Variable:
    """The variable and two more rows, which move the mean, the extremes and the ranks of any numbers."""
    longer = variable.take(np.append(np.arange(len(variable.values)), [0, 0]))
    if variable.levels is not None:
        return longer
    values = longer.values.astype(np.float64) if longer.values.dtype.kind != "f" else longer.values
    size = np.abs(values[np.isfinite(values)]).max(initial=0.0) + 1
    values[-2:] = (-2 * size, 5 * size)
    return replace(longer, values=values)
