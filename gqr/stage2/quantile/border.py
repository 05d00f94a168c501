"""The products of a sparse design's dense columns, with its dummies and with each other, in one compiled pass."""

from gqr.arrays import Floats, Ints
from gqr.stage1.kernels.jit import entry


@entry
def add_products(
    row_starts: Ints,
    dummy_of_entry: Ints,
    entries: Floats,
    weights: Floats,
    left: Floats,
    right: Floats,
    beside: Floats,
    corner: Floats,
) -> None:
    """Add D' diag(weights) right to `beside`, and left' diag(weights) right to `corner`. D comes by rows."""
    width = right.shape[1]
    for group in range(len(weights)):
        weight = weights[group]
        if weight == 0:
            continue
        for place in range(row_starts[group], row_starts[group + 1]):
            dummy, multiple = dummy_of_entry[place], weight * entries[place]
            for k in range(width):
                beside[dummy, k] += multiple * right[group, k]
        for j in range(len(corner)):
            multiple = weight * left[group, j]
            for k in range(width):
                corner[j, k] += multiple * right[group, k]
