"""The other arms of a trial, which a permutation test of one arm must leave in place.

Their effects are no part of the null hypothesis, and no group can be in two arms. An arm is a mask of the groups, and
units trade only with units on the same side of every mask.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations

import numpy as np

from gqr.arrays import Bools, Floats, Ints
from gqr.expressions.codes import joint_codes
from gqr.formula.columns import Column, FactorColumn
from gqr.stage2.clusters import is_nested


def untested_levels(
    parts: Mapping[FactorColumn, Floats], tested: Sequence[FactorColumn]
) -> Iterator[tuple[str, Bools]]:
    """Of the `parts` that are made from the treatment alone, the dummies that are not tested: `C(arm)[T.food]`."""
    dummies = {part: values == values.max() for part, values in parts.items() if len(np.unique(values)) == 2}
    under_test = [is_on for part, is_on in dummies.items() if part in tested]
    for part, is_on in dummies.items():
        if not part.is_reference and not any(len(np.unique(is_on == other)) == 1 for other in under_test):
            yield part.name, is_on


def rival_columns(
    columns: Mapping[Column, Floats], treatment: Ints, unit_of_group: Ints
) -> Iterator[tuple[str, Bools]]:
    """Of the `columns` that other variables give, the terms at all of whose levels but one the treatment is fixed.

    `food` is one if no group has both it and `cash`, and so is `any_aid` if all with `cash` have that. Where this is
    mere chance, holding them costs the test some assignments, but not its size. `treatment` numbers its values.
    """
    by_term: dict[str, list[Ints]] = {}
    for column, values in columns.items():
        distinct, codes = np.unique(values, return_inverse=True)
        by_term.setdefault(column.term, []).append(codes if len(distinct) <= 2 else (values != 0).astype(np.int64))
    for name, codes_by_column in by_term.items():
        levels, level_count = joint_codes(codes_by_column)
        pairs = np.unique(np.column_stack([levels, treatment]), axis=0)
        varies = np.bincount(pairs[:, 0]) > 1
        is_fixed = ~varies[levels]
        fixed_values = np.unique(treatment[is_fixed])
        if varies.sum() != 1 or len(fixed_values) != 1 or fixed_values[0] not in treatment[~is_fixed]:
            continue
        # A lone treated state lies in one region, which does not make the other regions arms.
        if level_count == 2 or len(np.unique(unit_of_group[treatment != fixed_values[0]])) > 1:
            yield name, is_fixed


def ready_made_products(columns: Mapping[Column, Floats], treatment: Ints) -> Iterator[tuple[str, Bools]]:
    """If a column `both` is the treatment times `food`, the treatment cannot move among the groups with `food`."""
    if treatment.max() != 1:
        return
    widths = Counter(column.term for column in columns)
    dummies = {c.term: values != 0 for c, values in columns.items() if widths[c.term] == 1 and not values.all()}
    for pair in combinations(dummies.items(), 2):
        for (name, factor), (_, product) in (pair, pair[::-1]):
            is_inside = product.any() and not (product & ~factor).any() and (factor & ~product).any()
            marks = product[factor].astype(np.int64)
            if is_inside and is_nested(marks, treatment[factor]) and is_nested(treatment[factor], marks):
                yield name, factor
