"""The ways in which units could have traded a group-level variable: within strata, and whole paths at a time."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from math import comb

import numpy as np
import pandas as pd

from gqr.arrays import Bools, Ints
from gqr.errors import InferenceWarning, NotApplicableError, OptionError, listing, nearest, warn
from gqr.expressions.codes import joint_codes, rank_codes
from gqr.inference.resampling.draws import Draws
from gqr.sample.groups import Groups
from gqr.stage2.clusters import is_nested


def known_codes(groups: Groups, names: tuple[str, ...], option: str = "") -> Ints:
    """Number the combinations of some columns that a fit knows. With no column, all groups are alike."""
    known = {**groups.variables, **groups.labels}
    for name in names:
        if name not in known:
            raise OptionError(
                f"{option}= names {name!r}, which is not a group key, a cluster, an fe() or a group-level column of "
                f"this fit. {nearest(name, known)} For any other column that is constant within groups, pass data= "
                "too."
            )
    codes = [pd.factorize(pd.Series(known[name]), use_na_sentinel=False)[0] for name in names]
    return joint_codes(codes)[0] if codes else np.zeros(len(groups), np.int64)


def is_calendar(groups: Groups, variable: str, unit_of_group: Ints) -> bool:
    """Whether a variable is the same for all units in each period, as `post` is. Trading it would change nothing."""
    values = known_codes(groups, (variable,))
    return any(is_nested(known_codes(groups, keys), values) for keys in _period_keys(groups, unit_of_group))


def _period_keys(groups: Groups, unit_of_group: Ints) -> Iterator[tuple[str, ...]]:
    """The sets of label columns that could match one unit's groups with another's, the simplest first."""
    shared = []
    for name in dict.fromkeys([*groups.names, *groups.labels]):
        codes = known_codes(groups, (name,))
        if not is_nested(codes, unit_of_group) and not is_nested(unit_of_group, codes):
            shared.append(name)
    for size in range(1, len(shared) + 1):
        yield from combinations(shared, size)


@dataclass(frozen=True)
class Assignments:
    """A *path* is a unit's values over the periods. A variable that is constant within units has a single period."""

    unit_of_group: Ints
    period_of_group: Ints
    group_at: Ints  # (units, periods) one group of the unit in that period, or -1
    stratum_of_unit: Ints
    path_of_unit: Ints  # equal for units whose paths are equal
    held: tuple[str, ...] = ()  # the other arms that keep some units from trading

    @classmethod
    def of(
        cls, groups: Groups, variable: str, unit: tuple[str, ...], strata: tuple[str, ...], arms: Mapping[str, Bools]
    ) -> "Assignments":
        """Units trade within their stratum, and only within the same other `arms`, each a mask of the groups."""
        unit_of_group = known_codes(groups, unit, "unit")
        stratum_of_group = known_codes(groups, strata, "strata")
        if not is_nested(unit_of_group, stratum_of_group):
            raise OptionError(
                f"Each unit must lie in one stratum, but {listing(strata)} varies within {listing(unit)}."
            )
        values = known_codes(groups, (variable,))
        period_of_group = _periods(groups, variable, unit, unit_of_group, values)
        group_at = np.full((unit_of_group.max() + 1, period_of_group.max() + 1), -1)
        group_at[unit_of_group, period_of_group] = np.arange(len(groups))

        stratum_of_unit = np.zeros(len(group_at), np.int64)
        stratum_of_unit[unit_of_group] = stratum_of_group
        # A unit can take only a path that covers its own periods.
        with_periods = joint_codes([stratum_of_unit, _number_rows(group_at >= 0)])[0]
        paths = np.where(group_at >= 0, values[group_at], -1)
        assignments = cls(
            unit_of_group=unit_of_group,
            period_of_group=period_of_group,
            group_at=group_at,
            stratum_of_unit=with_periods,
            path_of_unit=_number_rows(paths),
        )
        is_unbalanced = with_periods.max() > stratum_of_unit.max()
        unbalanced = (
            f"The panel is unbalanced, so units trade their paths of {variable} only with units that have the same "
            "periods. To let all trade, balance it, or write the term from a column that is constant within units, "
            "as in I(year >= first_year)."
        )
        if assignments.count(limit=2) == 1:
            reason = f"Units of {listing(unit)} all have the same {variable}{' within each stratum' if strata else ''}."
            raise NotApplicableError(f"There is nothing to reassign. {unbalanced if is_unbalanced else reason}")
        if is_unbalanced:
            warn(InferenceWarning(unbalanced))
        # In a period in which all units have one value, as before a trial, no trade changes anything.
        is_contested = paths.max(axis=0) > np.where(paths >= 0, paths, paths.max()).min(axis=0)
        for name, is_in_arm in arms.items():
            assignments = assignments._holding(name, is_in_arm & is_contested[period_of_group])
        if assignments.count(limit=2) == 1:
            raise NotApplicableError(
                f"There is nothing to reassign: {variable} cannot change while {listing(assignments.held)} stays as it "
                "is, which the data show as another arm. Write the arms as one factor and test it whole, or write a "
                "product as a*b. If it is a control and no arm, absorb it with fe()."
            )
        return assignments

    def _holding(self, name: str, is_in_arm: Bools) -> "Assignments":
        """With the strata split by the periods that each unit spends in an arm."""
        spells = np.zeros(self.group_at.shape, np.int64)
        spells[self.unit_of_group[is_in_arm], self.period_of_group[is_in_arm]] = 1
        strata, count = joint_codes([self.stratum_of_unit, _number_rows(spells)])
        if count == self.stratum_of_unit.max() + 1:
            return self
        return replace(self, stratum_of_unit=strata, held=(*self.held, name))

    @cached_property
    def _strata(self) -> list[Ints]:
        """Each stratum's units."""
        order = np.argsort(self.stratum_of_unit, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(self.stratum_of_unit[order])) + 1)

    def count(self, limit: int) -> int:
        """The number of distinct assignments, or `limit` if there are more."""
        total = 1
        for units in self._strata:
            unplaced = len(units)
            for size in np.unique(self.path_of_unit[units], return_counts=True)[1].tolist():
                total *= comb(unplaced, size)
                unplaced -= size
                if total >= limit:
                    return limit
        return total

    @cached_property
    def _arrangements(self) -> list[Ints]:
        """For each stratum, its units' donors in every distinct assignment `(assignments, units)`."""
        return [np.array(list(_distinct_orders(units, self.path_of_unit[units]))) for units in self._strata]

    def enumerated(self, numbers: range) -> Ints:
        """Each group's donor `(assignments, groups)` in some of the distinct assignments."""
        donor_units = np.empty((len(numbers), len(self.group_at)), np.int64)
        remaining = np.array(numbers)
        for units, arrangements in zip(self._strata, self._arrangements, strict=True):
            remaining, chosen = np.divmod(remaining, len(arrangements))
            donor_units[:, units] = arrangements[chosen]
        return self._donor_groups(donor_units)

    def drawn(self, numbers: range, draws: Draws) -> Ints:
        """Each group's donor `(draws, groups)` in some of the random draws."""
        unit_count = len(self.group_at)
        generator = draws.generator()
        generator.bit_generator.advance(numbers.start * unit_count)  # type: ignore[attr-defined]
        shuffled = np.argsort(self.stratum_of_unit + generator.random((len(numbers), unit_count)) / 2, axis=1)
        donor_units = np.empty_like(shuffled)
        donor_units[:, np.concatenate(self._strata)] = shuffled
        return self._donor_groups(donor_units)

    def _donor_groups(self, donor_units: Ints) -> Ints:
        return self.group_at[donor_units[:, self.unit_of_group], self.period_of_group]


def _periods(groups: Groups, variable: str, unit: tuple[str, ...], unit_of_group: Ints, values: Ints) -> Ints:
    """The coarsest periods within which each unit has one value of the variable."""
    for keys in ((), *_period_keys(groups, unit_of_group)):
        periods = known_codes(groups, keys)
        if is_nested(joint_codes([unit_of_group, periods])[0], values):
            return periods
    raise NotApplicableError(
        f"{variable} varies within {listing(unit)}, and no other key, such as a year, matches one unit's groups with "
        f"another's. If it was assigned to groups within each {unit[0]}, pass unit={_as_argument(groups.names)} and "
        f"strata={_as_argument(unit)}. In a panel, put the period in group=."
    )


def _as_argument(names: tuple[str, ...]) -> str:
    return repr(names[0] if len(names) == 1 else list(names))


def _number_rows(matrix: Ints) -> Ints:
    return rank_codes(np.unique(matrix, axis=0, return_inverse=True)[1].ravel())[0]


def _distinct_orders(units: Ints, paths: Ints) -> Iterator[Ints]:
    """The orders of the units that differ in their paths."""
    is_first_path = paths == paths[0]
    if is_first_path.all():
        yield units
        return
    orders_of_rest = list(_distinct_orders(units[~is_first_path], paths[~is_first_path]))
    for places in combinations(range(len(units)), int(is_first_path.sum())):
        is_taken = np.zeros(len(units), bool)
        is_taken[list(places)] = True
        for rest in orders_of_rest:
            order = np.empty_like(units)
            order[is_taken] = units[is_first_path]
            order[~is_taken] = rest
            yield order
