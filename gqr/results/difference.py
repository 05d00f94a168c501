"""gqr.difference: one fit less another."""

from gqr.errors import OptionError
from gqr.results.derived import subtracted
from gqr.results.results import Results


def difference(first: Results, second: Results) -> Results:
    """`first` less `second`, in the terms and quantiles that both have.

    Influences are matched by cluster label, so the errors are right for disjoint samples, overlapping samples
    and two outcomes alike. Both fits must be clustered on the same columns, with the same `small_sample`.
    Equal labels are taken to be one cluster. It refuses bootstrapped fits, unless one is `qq` or random
    coefficients, which have no other errors. Then both need the same `draws` and `seed`.
    """
    for results in (first, second):
        if not isinstance(results, Results):
            raise OptionError(
                f"difference() takes two fits, not a {type(results).__name__}. "
                'From a comparison, choose one method, as in fits["md"].'
            )
    return Results(subtracted(first._fit, second._fit))
