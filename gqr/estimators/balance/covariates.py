"""Read `age + girl ~ arm + fe(block)`, and compute a column for each row of the table."""

import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from gqr.errors import DataError, FormulaError
from gqr.expressions.values import Categories
from gqr.fitting.settings import SampleOptions
from gqr.formula.factors import Factor, Names
from gqr.formula.spec import Spec
from gqr.formula.terms import read_part
from gqr.formula.tokens import as_typed, split, tokenise
from gqr.io.source import LoadedColumns, Source
from gqr.sample.complete_rows import ModelInputs
from gqr.sample.evaluation import evaluate_factors

FORM = '"age + girl ~ arm + fe(block)"'
# A column with more levels is an identifier, or numbers that were read as text.
MOST_LEVELS = 60


class BalanceFormula(NamedTuple):
    covariates: tuple[Factor, ...]
    arm: Factor
    right_side: str  # with the arm as dummies
    columns: tuple[str, ...]  # of the data


class Covariate(NamedTuple):
    """One row of the table."""

    name: str
    level: str | None  # if the row is the share of one level
    is_implied: bool  # by the other levels' shares
    column: str  # under which the source holds it

    @property
    def title(self) -> str:
        return self.name if self.level is None else f"{self.name}: {self.level}"


def read_formula(formula: object, names: Names) -> BalanceFormula:
    text = unicodedata.normalize("NFC", formula) if isinstance(formula, str) else ""
    tokens = tokenise(text)
    sides = split(tokens, "~")
    if len(sides) != 2 or not all(sides) or len(split(tokens, "|")) > 1:
        raise FormulaError(f"A balance table's formula has covariates, then the arm and any blocks: {FORM}.")
    left, right = (read_part(side, names) for side in sides)
    if left.effects or not left.terms or any(len(term) > 1 for term in left.terms):
        raise sides[0][0].error("Each covariate is one column or call. A product goes in I(), and fe() after the ~.")
    if len(right.terms) != 1 or len(right.terms[0]) > 1:
        raise sides[1][0].error(f"After the ~ stands one column that holds every arm, and blocks go in fe(): {FORM}.")
    ((arm,),) = right.terms
    dummies = as_typed(arm.name) if arm.is_column else arm.name
    dummies = dummies if arm.categorical_columns else f"C({dummies})"
    blocks = [token.text for token in sides[1] if token.text.partition("(")[0].strip() == "fe" and token.kind == "call"]
    covariates = tuple(factor for (factor,) in left.terms)
    columns = [column for factor in (*covariates, arm) for column in factor.columns]
    columns += [column for effect in right.effects for column in (*effect.keys, *effect.slopes)]
    return BalanceFormula(covariates, arm, " + ".join([dummies, *blocks]), tuple(columns))


def with_covariates(source: Source, factors: Sequence[Factor], sample: SampleOptions) -> tuple[Source, list[Covariate]]:
    """The source with a further column for each row of the table, which is missing where its covariate is."""
    added: LoadedColumns = {}
    covariates = []
    for factor in factors:
        for covariate, values in _rows_of(factor, source, sample):
            column = covariate.title.replace("`", "'")
            while column in source.names or column in added:
                column += "_"
            added[column] = values
            covariates.append(covariate._replace(column=column))

    def load(names: Sequence[str]) -> LoadedColumns:
        loaded = source.load([name for name in names if name not in added])
        return loaded | {name: added[name] for name in names if name in added}

    return replace(source, names=(*source.names, *added), load=load), covariates


def _rows_of(factor: Factor, source: Source, sample: SampleOptions) -> Iterator[tuple[Covariate, pd.Series]]:
    spec = Spec("", micro=((factor,),), group=sample.group)
    model_inputs = ModelInputs(spec, weights=sample.weights, context=sample.context)
    table = source.take(model_inputs.columns)
    evaluation = evaluate_factors(model_inputs, table, None)
    value, row_order, index = evaluation.values[factor], evaluation.row_order, table[sample.group[0]].index

    if not isinstance(value, Categories):
        rows = [(Covariate(name, None, False, ""), own) for name, own in zip(value.names, value.values, strict=True)]
    elif (count := len(value.levels)) > MOST_LEVELS:
        raise DataError(f"{factor.name} has {count:,} levels, and each would get a row. Make it numeric, or pool them.")
    else:
        name = factor.columns[0] if factor.name == f"C({as_typed(factor.columns[0])})" else factor.name
        rows = [
            (Covariate(name, level, count > 1 and code == 0, ""), value.codes == code)
            for code, level in enumerate(value.levels)
        ]
        rows = rows[1:] if count == 2 else rows
    for covariate, own in rows:
        values = np.full(len(index), np.nan)
        values[row_order.order] = np.repeat(own, row_order.sizes) if value.by_group else own
        yield covariate, pd.Series(values, index)
