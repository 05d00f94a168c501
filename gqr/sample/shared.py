"""Let models that differ only in the outcome share one reading of the data and, where their rows agree, one sample."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from gqr.arrays import Bools
from gqr.errors import GqrError
from gqr.expressions.term_state import TermState
from gqr.expressions.values import Numbers
from gqr.formula.spec import Spec
from gqr.io.source import LoadedColumns, Source
from gqr.sample.build import Sample, build_sample, fill_outcome
from gqr.sample.complete_rows import ModelInputs
from gqr.sample.dropped import MISSING
from gqr.sample.evaluation import evaluate_factors
from gqr.threads import ONE_THREAD, ThreadOptions


class _Outcome(NamedTuple):
    """One that loses rows only where its column is missing."""

    column: str
    is_present: Bools  # (data rows,)
    values: Numbers  # of the rows where it is


class _Prepared(NamedTuple):
    rest: ModelInputs  # all but the outcome
    outcome: _Outcome
    sample: Sample


@dataclass(frozen=True)
class SharedSource(Source):
    """It keeps the columns that it has read, and the last sample. Keeping more would multiply the memory."""

    last: list[_Prepared] = field(default_factory=list)

    @classmethod
    def of(cls, source: Source, wanted_later: Sequence[str] = ()) -> Self:
        """The columns that are `wanted_later` are read along with the first, so that a file is parsed once."""
        loaded: LoadedColumns = {}

        def load(names: Sequence[str]) -> LoadedColumns:
            if unread := [name for name in dict.fromkeys([*names, *wanted_later]) if name not in loaded]:
                loaded.update(source.take(unread))
            return {name: loaded[name] for name in names}

        return cls(names=source.names, load=load, labels=source.labels)


def sample_of(
    source: Source, model_inputs: ModelInputs, term_state: TermState | None = None, threads: ThreadOptions = ONE_THREAD
) -> Sample:
    table = source.take(model_inputs.columns)
    if not isinstance(source, SharedSource) or term_state is not None:
        return build_sample(model_inputs, table, term_state, threads)
    rest = replace(model_inputs, spec=replace(model_inputs.spec, outcome=None, text=""), context={})
    outcome = _evaluate_alone(model_inputs, rest, table)
    if outcome and any(_serves(last, rest, outcome) for last in source.last):
        return _with_outcome(source.last[0], model_inputs, outcome)
    source.last.clear()
    sample = build_sample(model_inputs, table, None, threads)
    if outcome:
        source.last.append(_Prepared(rest, outcome, sample))
    return sample


def _evaluate_alone(model_inputs: ModelInputs, rest: ModelInputs, table: LoadedColumns) -> _Outcome | None:
    """None if the outcome shapes the sample in any other way than by its missing values."""
    factor = model_inputs.spec.outcome
    if factor is None or not factor.is_row_wise or len(factor.columns) != 1 or factor.optional_columns:
        return None
    (column,) = factor.columns
    if column in rest.columns:
        return None
    with suppress(GqrError):  # Building the sample raises it again, with the right counts.
        alone = evaluate_factors(
            ModelInputs(Spec("", outcome=factor), context=model_inputs.context), {column: table[column]}, None
        )
        values, keep = alone.values[factor], alone.rows.keep
        is_plain = alone.term_state == TermState() and all(one.reason == MISSING + column for one in alone.rows.losses)
        if is_plain and isinstance(values, Numbers):
            return _Outcome(column, np.ones(len(table[column]), bool) if keep is None else keep, values)
    return None


def _serves(prepared: _Prepared, rest: ModelInputs, outcome: _Outcome) -> bool:
    return prepared.rest == rest and np.array_equal(prepared.outcome.is_present, outcome.is_present)


def _with_outcome(prepared: _Prepared, model_inputs: ModelInputs, outcome: _Outcome) -> Sample:
    sample, factor = prepared.sample, model_inputs.spec.outcome
    assert factor is not None
    rows = sample.row_order.arrange(np.cumsum(outcome.is_present) - 1)
    by_row = replace(outcome.values, values=outcome.values.values[:, rows], by_group=False)
    dropped = tuple(
        replace(loss, reason=MISSING + outcome.column) if loss.reason == MISSING + prepared.outcome.column else loss
        for loss in sample.groups.dropped
    )
    row_values = sample.row_values.copy()
    precision = fill_outcome(factor, by_row, sample.row_order, row_values[0])
    return replace(
        sample,
        groups=replace(sample.groups, dropped=dropped),
        row_values=row_values,
        outcome_precision=precision,
        midpoints=sample.midpoints.copy(),  # The first stage writes to them.
    )
