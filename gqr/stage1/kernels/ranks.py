"""Where each row lies among its group's fitted quantiles."""

from gqr.arrays import Floats, Ints
from gqr.stage1.kernels.jit import entry


@entry
def count_fits_below(
    row_values: Floats, starts: Ints, coefficients: Floats, ties: Floats, fitted: Floats, counts: Floats
) -> None:
    """Fill `counts` `(rows,)`. A fit within `ties` `(groups,)` of the outcome counts half.

    `row_values` holds the outcome and then the columns, and `coefficients` is `(groups, p, quantiles)`.
    `fitted` `(quantiles,)` is room to work in. Counting needs no order, so it also undoes any crossing of the fits.
    """
    for group in range(len(ties)):
        for row in range(starts[group], starts[group + 1]):
            for t in range(len(fitted)):
                fitted[t] = coefficients[group, 0, t]
            for column in range(1, coefficients.shape[1]):
                value = row_values[column, row]
                for t in range(len(fitted)):
                    fitted[t] += value * coefficients[group, column, t]
            low = row_values[0, row] - ties[group]
            high = row_values[0, row] + ties[group]
            halves = 0
            for t in range(len(fitted)):
                halves += (fitted[t] < low) + (fitted[t] <= high)
            counts[row] = halves / 2
