"""Load one group into the workspace, with orthonormal columns."""

import math

from gqr.arrays import Floats, Ints
from gqr.jit import bare, entry, step
from gqr.stage1.kernels.workspace import (
    DESIGN,
    FIT,
    LEVERAGE,
    OUTCOME,
    RESIDUAL,
    ROUNDING_ERROR,
    WEIGHT,
    Batch,
    Workspace,
)

# A column has no rank of its own when this small a share of its spread is left after the earlier ones.
COLLINEAR = 1e-9
# Nor does it when what is left could be rounding in the stored values.
ROUNDING = 1e-15
FINGERPRINT_LENGTH = 4


@step
def inner(table: Floats, n: int, a: Floats, b: Floats) -> float:
    """The weighted inner product of two columns."""
    total = 0.0
    for i in range(n):
        total += table[WEIGHT, i] * a[i] * b[i]
    return total


@step
def _load_weights_and_constant(batch: Batch, start: int, n: int, table: Floats) -> None:
    for i in range(n):
        table[WEIGHT, i] = 1.0
        table[DESIGN, i] = 1.0
    if batch.weights[0] > 0:
        for i in range(n):
            table[WEIGHT, i] = batch.weights[start + i]
    total = 0.0
    for i in range(n):
        total += table[WEIGHT, i]
    for i in range(n):
        table[WEIGHT, i] /= total


@step
def _load_column(values: Floats, start: int, n: int, target: Floats) -> float:
    """Copy values less an origin, and return it: the value nearest zero, which is no outlier and costs no digits."""
    origin = values[start]
    for i in range(n):
        if abs(values[start + i]) < abs(origin):
            origin = values[start + i]
    for i in range(n):
        target[i] = values[start + i] - origin
    return origin


@step
def _orthogonalise(work: Workspace, n: int, p: int, column: int) -> float:
    """Take the first p orthonormal columns out of the next one; return the norm that is left."""
    table = work.table
    new = DESIGN + p
    for _ in range(2):  # The second sweep removes the rounding of the first.
        for k in range(p):
            projection = inner(table, n, table[DESIGN + k], table[new])
            work.r_factor[work.kept[k], column] += projection
            for i in range(n):
                table[new, i] -= projection * table[DESIGN + k, i]
    return math.sqrt(inner(table, n, table[new], table[new]))


@step
def load_group(batch: Batch, group: int, columns: int, work: Workspace) -> tuple[int, int, float]:
    """Weighted Gram-Schmidt on the constant and `columns` - 1 columns.

    Returns the number of rows, the rank and the outcome's origin. A column without rank leaves a
    row of zeros in `work.r_factor`, whose first row holds the means.
    """
    table = work.table
    r_factor = work.r_factor
    rounding_errors = work.vectors[ROUNDING_ERROR]
    start = batch.starts[group]
    n = batch.starts[group + 1] - start
    _load_weights_and_constant(batch, start, n, table)
    for j in range(columns):
        for k in range(columns):
            r_factor[j, k] = 0.0
    r_factor[0, 0] = 1.0
    work.kept[0] = 0
    p = 1
    for column in range(1, columns):
        r_factor[0, column] = _load_column(batch.values[column], start, n, table[DESIGN + p])
        if not batch.varies[group * columns + column]:
            r_factor[0, column] += inner(table, n, table[DESIGN], table[DESIGN + p])
            continue
        norm = _orthogonalise(work, n, p, column)
        variance = norm * norm
        rounding = ROUNDING * abs(r_factor[0, column])
        for k in range(1, p):
            variance += r_factor[work.kept[k], column] ** 2
            rounding += abs(r_factor[work.kept[k], column]) * rounding_errors[k]
        rounding += ROUNDING * math.sqrt(variance)
        if norm > COLLINEAR * math.sqrt(variance) + rounding:
            for i in range(n):
                table[DESIGN + p, i] /= norm
            r_factor[column, column] = norm
            work.kept[p] = column
            rounding_errors[p] = rounding / norm
            p += 1
    origin = _load_column(batch.values[0], start, n, table[OUTCOME])
    return n, p, origin


@step
def residuals(table: Floats, n: int, p: int, fit: Floats, outcomes: Floats, target: Floats) -> None:
    """Put in `target` the outcomes less their fitted values."""
    intercept = fit[0]
    for i in range(n):
        target[i] = outcomes[i] - intercept
    for j in range(1, p):
        slope = fit[j]
        for i in range(n):
            target[i] -= slope * table[DESIGN + j, i]


@step
def _fingerprint(n: int, p: int, work: Workspace, fingerprint: Floats) -> None:
    """The outcome's sd, two sums that depend on how the columns pair up but not on the rows' order, and Σw²."""
    table = work.table
    fit = work.vectors[FIT]
    variance = 0.0
    for i in range(n):
        variance += table[WEIGHT, i] * (table[OUTCOME, i] - fit[0]) ** 2
        table[LEVERAGE, i] = 1.0
    for k in range(1, p):
        for i in range(n):
            table[LEVERAGE, i] += table[DESIGN + k, i] ** 2
    residuals(table, n, p, fit, table[OUTCOME], table[RESIDUAL])
    inverse_sd = 1 / math.sqrt(variance) if variance > 0 else 0.0
    odd_sum = even_sum = squared_weights = 0.0
    for i in range(n):
        standardised = table[RESIDUAL, i] * inverse_sd
        damped = table[WEIGHT, i] * table[LEVERAGE, i] / (1 + standardised * standardised)
        odd_sum += standardised * damped
        even_sum += damped
        squared_weights += table[WEIGHT, i] ** 2
    fingerprint[0] = math.sqrt(variance)
    fingerprint[1] = odd_sum
    fingerprint[2] = even_sum
    fingerprint[3] = squared_weights


@entry
def factorise(
    batch: Batch,
    groups: Ints,
    space: Workspace,
    first: int,
    last: int,
    r_factors: Floats,
    projections: Floats,
    fingerprints: Floats,
) -> None:
    """Each group's R `(groups, columns, columns)`, least-squares fit `(groups, columns)` and fingerprint."""
    data = bare(batch)
    work = bare(space)
    columns = r_factors.shape[1]
    for group in groups:
        n, p, origin = load_group(data, group, columns, work)
        for j in range(columns):
            for k in range(columns):
                r_factors[group, j, k] = work.r_factor[j, k]
        for k in range(p):
            projection = inner(work.table, n, work.table[DESIGN + k], work.table[OUTCOME])
            projections[group, work.kept[k]] = projection
            work.vectors[FIT, k] = projection
        projections[group, 0] += origin
        _fingerprint(n, p, work, work.keys)
        for k in range(FINGERPRINT_LENGTH):
            fingerprints[group, k] = work.keys[k]
