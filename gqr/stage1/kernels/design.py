"""Load one group into the workspace, with orthonormal columns."""

import math

from gqr.arrays import Floats, Ints
from gqr.stage1.kernels.jit import LANES, bare, entry_in_lanes, step
from gqr.stage1.kernels.jit.lanes import Lanes, least, lesser, load, load_before, positions, repeat, store, total, where
from gqr.stage1.kernels.workspace import DESIGN, FIT, OUTCOME, RESIDUAL, ROUNDING_ERROR, WEIGHT, Batch, Workspace

# A column has no rank of its own when this small a share of its spread is left after the earlier ones.
COLLINEAR = 1e-9
# Nor does it when what is left could be rounding in the stored values.
ROUNDING = 1e-15
STATISTIC_COUNT = 4


@step
def sum_of_products(n: int, weights: Floats, a: Floats, b: Floats) -> float:
    products = repeat(0.0)
    for i in range(0, n, LANES):
        products += load(weights, i) * load(a, i) * load(b, i)
    return total(products)


@step
def inner(table: Floats, n: int, a: Floats, b: Floats) -> float:
    """The weighted inner product of two columns."""
    return sum_of_products(n, table[WEIGHT], a, b)


@step
def fitted(table: Floats, p: int, fit: Floats, i: int) -> Lanes:
    """The fitted values of the rows from i on. In the padding they are the intercept."""
    values = repeat(fit[0])
    for j in range(1, p):
        values += fit[j] * load(table[DESIGN + j], i)
    return values


@step
def residuals(table: Floats, n: int, p: int, fit: Floats, outcomes: Floats, target: Floats) -> None:
    """Put in `target` the outcomes less their fitted values, and zeros in its padding."""
    for i in range(0, n, LANES):
        store(target, i, load(table[DESIGN], i) * (load(outcomes, i) - fitted(table, p, fit, i)))


@step
def _divide(column: Floats, n: int, divisor: float) -> None:
    for i in range(0, n, LANES):
        store(column, i, load(column, i) / divisor)


@step
def _load_weights_and_constant(batch: Batch, start: int, n: int, table: Floats) -> None:
    is_weighted = batch.weights[0] > 0
    for i in range(0, n, LANES):
        constant = where(positions(i) < float(n), repeat(1.0), repeat(0.0))
        store(table[DESIGN], i, constant)
        store(table[WEIGHT], i, load_before(batch.weights, start + i, start + n, 0.0) if is_weighted else constant)
    _divide(table[WEIGHT], n, inner(table, n, table[DESIGN], table[DESIGN]))


@step
def _load_column(values: Floats, start: int, n: int, target: Floats) -> float:
    """Copy values less an origin, and return it: the value nearest zero, which is no outlier and costs no digits."""
    nearest = nearest_above = repeat(math.inf)
    for i in range(0, n, LANES):
        value = load_before(values, start + i, start + n, math.inf)
        nearest = lesser(abs(value), nearest)
        nearest_above = where(value >= 0.0, lesser(value, nearest_above), nearest_above)
    size = least(nearest)
    origin = size if size == least(nearest_above) else -size
    for i in range(0, n, LANES):
        store(target, i, load_before(values, start + i, start + n, origin) - origin)
    return origin


@step
def _orthogonalise(work: Workspace, n: int, p: int, column: int) -> float:
    """Take the first p orthonormal columns out of the next one; return the norm that is left."""
    table = work.table
    new = DESIGN + p
    projections = work.vectors[FIT]
    left = 0.0
    for _ in range(2):  # The second sweep removes the rounding of the first.
        taken = 0.0
        for k in range(p):
            projections[k] = inner(table, n, table[DESIGN + k], table[new])
            work.r_factor[work.kept[k], column] += projections[k]
            taken += projections[k] * projections[k]
        residuals(table, n, p, projections, table[new], table[new])
        left = inner(table, n, table[new], table[new])
        if left > taken:  # No digits have cancelled (Daniel, Gragg, Kaufman and Stewart's test).
            break
    return math.sqrt(left)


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
            variance += r_factor[work.kept[k], column] * r_factor[work.kept[k], column]
            rounding += abs(r_factor[work.kept[k], column]) * rounding_errors[k]
        rounding += ROUNDING * math.sqrt(variance)
        if norm > COLLINEAR * math.sqrt(variance) + rounding:
            _divide(table[DESIGN + p], n, norm)
            r_factor[column, column] = norm
            work.kept[p] = column
            rounding_errors[p] = rounding / norm
            p += 1
    origin = _load_column(batch.values[0], start, n, table[OUTCOME])
    return n, p, origin


@step
def _row_statistics(n: int, p: int, work: Workspace) -> tuple[float, float, float, float]:
    """The outcome's sd, two sums that depend on how the columns pair up but not on the rows' order, and Σw²."""
    table = work.table
    fit = work.vectors[FIT]
    residuals(table, n, 1, fit, table[OUTCOME], table[RESIDUAL])
    sd = math.sqrt(inner(table, n, table[RESIDUAL], table[RESIDUAL]))
    inverse_sd = 1 / sd if sd > 0 else 0.0
    odd_sum = even_sum = repeat(0.0)
    for i in range(0, n, LANES):
        leverage = repeat(1.0)
        for k in range(1, p):
            column = load(table[DESIGN + k], i)
            leverage += column * column
        standardised = (load(table[OUTCOME], i) - fitted(table, p, fit, i)) * inverse_sd
        damped = load(table[WEIGHT], i) * leverage / (1.0 + standardised * standardised)
        odd_sum += standardised * damped
        even_sum += damped
    return sd, total(odd_sum), total(even_sum), inner(table, n, table[WEIGHT], table[DESIGN])


@entry_in_lanes
def factorise(
    batch: Batch,
    groups: Ints,
    space: Workspace,
    first: int,
    last: int,
    r_factors: Floats,
    projections: Floats,
    row_statistics: Floats,
) -> None:
    """Each group's R `(groups, columns, columns)`, least-squares fit `(groups, columns)` and statistics."""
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
        statistics = _row_statistics(n, p, work)
        for k in range(STATISTIC_COUNT):
            row_statistics[group, k] = statistics[k]
