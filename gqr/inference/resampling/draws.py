"""How many random draws a method takes, and from which seed."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from gqr import limits, options

# With fewer, no p-value could reach 0.01.
FEWEST = 99


@dataclass(frozen=True)
class Draws:
    count: int
    seed: int

    @classmethod
    def read(cls, *, draws: Any, seed: Any) -> Self:
        return cls(options.read_count(draws, "draws", FEWEST, limits.DRAWS), options.read_count(seed, "seed", 0))

    def generator(self) -> np.random.Generator:
        return np.random.default_rng(self.seed)

    def blocks(self, size: int) -> list[range]:
        """The draws' numbers in runs of at most `size`, which bounds the memory."""
        size = max(size, 1)
        return [range(start, min(start + size, self.count)) for start in range(0, self.count, size)]
