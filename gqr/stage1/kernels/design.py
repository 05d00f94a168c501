"""Load one group into the workspace, with orthonormal columns."""

import math

from gqr.arrays import Floats, Ints
from gqr.jit import entry, step
from gqr.stage1.kernels.pointers import bare
from gqr.stage1.kernels.workspace import DESIGN, NOISE, OUTCOME, REACH, RESIDUAL, THETA, WEIGHT, Batch, Workspace

# A column has no rank of its own when this small a share of its spread is left after the earlier ones.
COLLINEAR = 1e-9
# Nor does it when what is left could be rounding in the stored values.
ROUNDING = 1e-15
FINGERPRINT_LENGTH = 4


@step
def inner(rows: Floats, n: int, a: Floats, b: Floats) -> float:
    total = 0.0
    for i in range(n):
        total += rows[WEIGHT, i] * a[i] * b[i]
    return total


@step
def _load_weights(batch: Batch, start: int, n: int, rows: Floats) -> float:
    for i in range(n):
        rows[WEIGHT, i] = 1.0
        rows[DESIGN, i] = 1.0
    if batch.weights[0] > 0:
        for i in range(n):
            rows[WEIGHT, i] = batch.weights[start + i]
    total = 0.0
    for i in range(n):
        total += rows[WEIGHT, i]
    for i in range(n):
        rows[WEIGHT, i] /= total
    return total


@step
def _load_line(values: Floats, start: int, n: int, target: Floats) -> float:
    """Copy values less the one nearest zero: an origin that is never an outlier and costs no digits."""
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
    rows, line = work.rows, DESIGN + p
    for _ in range(2):  # The second sweep removes the rounding of the first.
        for k in range(p):
            share = inner(rows, n, rows[DESIGN + k], rows[line])
            work.triangle[work.kept[k], column] += share
            for i in range(n):
                rows[line, i] -= share * rows[DESIGN + k, i]
    return math.sqrt(inner(rows, n, rows[line], rows[line]))


@step
def load_group(batch: Batch, group: int, columns: int, work: Workspace) -> tuple[int, int, float]:
    """Weighted Gram-Schmidt on the constant and `columns` - 1 columns.

    Returns the number of rows, the rank and the outcome's origin. A column without rank leaves a
    line of zeros in `work.triangle`, whose first line holds the means.
    """
    rows, triangle, noise = work.rows, work.triangle, work.vectors[NOISE]
    start = batch.starts[group]
    n = batch.starts[group + 1] - start
    _load_weights(batch, start, n, rows)
    for a in range(columns):
        for b in range(columns):
            triangle[a, b] = 0.0
    triangle[0, 0], work.kept[0], p = 1.0, 0, 1
    for column in range(1, columns):
        triangle[0, column] = _load_line(batch.values[column], start, n, rows[DESIGN + p])
        if not batch.varies[group * columns + column]:
            triangle[0, column] += inner(rows, n, rows[DESIGN], rows[DESIGN + p])
            continue
        left = _orthogonalise(work, n, p, column)
        spread, rounding = left * left, ROUNDING * abs(triangle[0, column])
        for k in range(1, p):
            spread += triangle[work.kept[k], column] ** 2
            rounding += abs(triangle[work.kept[k], column]) * noise[k]
        rounding += ROUNDING * math.sqrt(spread)
        if left > COLLINEAR * math.sqrt(spread) + rounding:
            for i in range(n):
                rows[DESIGN + p, i] /= left
            triangle[column, column], work.kept[p], noise[p] = left, column, rounding / left
            p += 1
    return n, p, _load_line(batch.values[0], start, n, rows[OUTCOME])


@step
def residuals(rows: Floats, n: int, p: int, theta: Floats, source: Floats, target: Floats) -> None:
    level = theta[0]
    for i in range(n):
        target[i] = source[i] - level
    for j in range(1, p):
        slope = theta[j]
        for i in range(n):
            target[i] -= slope * rows[DESIGN + j, i]


@step
def _mark(n: int, p: int, work: Workspace, marks: Floats) -> None:
    """The outcome's sd, then statistics that depend on how the rows pair up but not on their order."""
    rows, theta = work.rows, work.vectors[THETA]
    variance = odd = even = squares = 0.0
    for i in range(n):
        variance += rows[WEIGHT, i] * (rows[OUTCOME, i] - theta[0]) ** 2
        rows[REACH, i] = 1.0
    for k in range(1, p):
        for i in range(n):
            rows[REACH, i] += rows[DESIGN + k, i] ** 2
    residuals(rows, n, p, theta, rows[OUTCOME], rows[RESIDUAL])
    unit = 1 / math.sqrt(variance) if variance > 0 else 0.0
    for i in range(n):
        score = rows[RESIDUAL, i] * unit
        bell = rows[WEIGHT, i] * rows[REACH, i] / (1 + score * score)
        odd, even, squares = odd + score * bell, even + bell, squares + rows[WEIGHT, i] ** 2
    marks[0], marks[1], marks[2], marks[3] = math.sqrt(variance), odd, even, squares


@entry
def factorise(
    batch: Batch,
    groups: Ints,
    space: Workspace,
    first: int,
    last: int,
    triangles: Floats,
    projections: Floats,
    marks: Floats,
) -> None:
    """Each group's R `(groups, columns, columns)`, least-squares fit `(groups, columns)` and marks."""
    data, work, columns = bare(batch), bare(space), triangles.shape[1]
    for group in groups:
        n, p, origin = load_group(data, group, columns, work)
        for a in range(columns):
            for b in range(columns):
                triangles[group, a, b] = work.triangle[a, b]
        for k in range(p):
            share = inner(work.rows, n, work.rows[DESIGN + k], work.rows[OUTCOME])
            projections[group, work.kept[k]] = work.vectors[THETA, k] = share
        projections[group, 0] += origin
        _mark(n, p, work, work.keys)
        for k in range(FINGERPRINT_LENGTH):
            marks[group, k] = work.keys[k]
