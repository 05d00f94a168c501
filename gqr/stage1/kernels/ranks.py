"""Where each row lies among its group's fitted quantiles."""

from gqr.arrays import Floats, Ints
from gqr.stage1.kernels.jit import entry


@entry
def count_fits_below(
    row_values: Floats,
    starts: Ints,
    coefficients: Floats,
    ties: Floats,
    fitted: Floats,
    under: Ints,
    up_to: Ints,
    excess: Floats,
) -> None:
    """Count each row's fits that lie `under` its outcome, and `up_to` it. One within `ties` `(groups,)` equals it.

    Where the outcome lies outside all fits, `excess` gets it less the nearest.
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
            outcome = row_values[0, row]
            low = outcome - ties[group]
            high = outcome + ties[group]
            fewer = 0
            more = 0
            for t in range(len(fitted)):
                fewer += fitted[t] < low
                more += fitted[t] <= high
            under[row] = fewer
            up_to[row] = more
            if more == 0 or fewer == len(fitted):
                nearest = outcome - fitted[0]
                for t in range(len(fitted)):
                    if abs(outcome - fitted[t]) < abs(nearest):
                        nearest = outcome - fitted[t]
                excess[row] = nearest
