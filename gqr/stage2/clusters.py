"""Which cluster each group is in, and sums by cluster."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from gqr import limits
from gqr.arrays import Floats, Ints
from gqr.sample.grouping import joint_codes, rank_codes
from gqr.sample.groups import Groups


def level_codes(groups: Groups, names: tuple[str, ...]) -> Ints:
    """Number the combinations of some label columns."""
    return joint_codes([groups.labels[name].factorize(sort=True)[0] for name in names])[0]


def is_nested(inner: Ints, outer: Ints) -> bool:
    """Whether each level of `inner` lies within one level of `outer`."""
    owner = np.zeros(inner.max() + 1, np.int64)
    owner[inner] = outer
    return bool((owner[inner] == outer).all())


@dataclass(frozen=True)
class Clusters:
    ways: tuple[Ints, ...]  # each group's cluster; under two-way clustering, by either column and then by both

    @classmethod
    def of(cls, groups: Groups, names: tuple[str, ...]) -> Self:
        if not names:
            return cls((np.arange(len(groups)),))
        keys = [names] if len(names) == 1 else [names[:1], names[1:], names]
        return cls(tuple(level_codes(groups, key) for key in keys))

    @property
    def two_way(self) -> bool:
        return len(self.ways) > 1

    @property
    def count(self) -> int:
        """Under two-way clustering, the smaller number."""
        return min(int(codes.max()) + 1 for codes in self.ways)

    @property
    def are_groups(self) -> bool:
        return self.count == len(self.ways[0])

    def take(self, kept: Ints) -> Self:
        return type(self)(tuple(rank_codes(codes[kept])[0] for codes in self.ways))


def cross_sums(left: Floats, right: Floats, codes: Ints) -> Floats:
    """Each cluster's left'right `(clusters, left columns, right columns)`, given each row's cluster."""
    from scipy.sparse import csc_array

    (rows, width), count = left.shape, int(codes.max()) + 1
    limits.check_memory(
        float(count) * width * right.shape[1],
        f"The contributions of {count:,} clusters to {width:,} terms",
        "Absorb dummies with fe(), or ask for fewer quantiles.",
    )
    places = (codes * width)[:, None] + np.arange(width)
    spread = csc_array((left.ravel(), places.ravel(), np.arange(rows + 1) * width), shape=(count * width, rows))
    return (spread @ right).reshape(count, width, -1)
