"""The options that several estimators take: each one's default, its meaning and its flag.

`settings.py` reads those of every fit, and `draws` and `seed`; each estimator's `read` takes the rest. An option that
only one estimator has is declared beside that estimator.
"""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal, TypedDict

from gqr.fitting.keywords import Option
from gqr.formula.columns import INTERCEPT
from gqr.inference.infer import DRAWS
from gqr.inference.small_sample import SmallSample
from gqr.results.first_stage import FirstStage
from gqr.stage2.group_effect import At

Columns = str | Sequence[str] | None
Quantiles = float | Sequence[float] | str | Any

SLOPES = ("own", "common", "instrumented")


class GroupKeyword(TypedDict, total=False):
    group: Annotated[
        Columns,
        Option(
            None,
            "str or list of str",
            "The columns that identify a group. Without it, the formula's second part is the identifier.",
            flag="columns",
        ),
    ]


class ContextKeyword(TypedDict, total=False):
    context: Annotated[
        Mapping[str, Any] | None, Option(None, "dict", "Functions and constants that the formula may use.")
    ]


class FirstStageKeywords(ContextKeyword, total=False):
    quantiles: Annotated[
        Quantiles,
        Option(
            None,
            'float, sequence of float, or "mean"',
            'Quantiles within groups; "mean", alone or among them, gives a least-squares first stage. By default 0.1, '
            "0.25, 0.5, 0.75 and 0.9, less those that the median group is too small for.",
            flag="values",
        ),
    ]
    below: Annotated[
        Quantiles,
        Option(
            None,
            'float, sequence of float, or "all"',
            "In place of quantiles, explain the share of each group whose outcome is under these values. It suits "
            'outcomes with few values, floors or ceilings. "all" is each value but the least, or 50 pooled quantiles '
            "if there are more. Chen and QQ do not take it.",
            flag="values",
        ),
    ]
    weights: Annotated[str | None, Option(None, "str", "A column of sampling weights of rows.", flag="column")]
    slopes: Annotated[
        str,
        Option(
            "own",
            '"own", "common" or "instrumented"',
            "Whether each group has its own slopes for the micro terms, as in the papers, or all share them. Common "
            'slopes suit small groups, and allow period effects in a classical panel. "instrumented" is for `gqr.md`: '
            "each group fits the endogenous terms that vary in it by IV, with the instruments that do.",
            flag=SLOPES,
        ),
    ]
    bias_correction: Annotated[
        bool | Literal["auto"],
        Option(
            "auto",
            'bool or "auto"',
            'Take the small-sample bias out of each group\'s fit. "auto" does so unless the groups are as large as the '
            "papers assume, and False gives the papers' estimator.",
            flag="switch",
        ),
    ]
    min_df: Annotated[
        int,
        Option(
            1,
            "int",
            "Drop a group whose rows, less the rank of its own design, are fewer than this. With common slopes that "
            'rank is 1. At 1, quantiles="mean" and below= drop no group, and whole-number weights count as that many '
            "rows.",
            flag="count",
        ),
    ]
    threads: Annotated[int | None, Option(None, "int", "How many threads to use; by default, all cores.", flag="count")]
    progress: Annotated[
        bool | None, Option(None, "bool", "By default, a bar shows for long work at a terminal or in a notebook.")
    ]
    whole_groups: Annotated[
        bool, Option(False, "bool", "For Dask frames: each group lies in one partition already, so skip the shuffle.")
    ]


class SecondStageKeywords(ContextKeyword, total=False):
    cluster: Annotated[
        Columns,
        Option(
            None,
            "str or list of two str",
            "A column that nests the groups, state:year for each pair, or two for two-way clustering. By default the "
            "unit, where the groups are a panel, and otherwise the group.",
            flag="clusters",
        ),
    ]
    group_weights: Annotated[
        str | None,
        Option(
            None,
            "str",
            'A group\'s weight in the second stage: a column, "equal", or "size", the sum of its row weights. CLP and '
            'Chen take "equal" by default, and the others "size".',
            flag="column",
        ),
    ]
    small_sample: Annotated[
        SmallSample,
        Option(
            "auto",
            '"auto", bool or "jackknife"',
            'The errors\' correction for few or uneven clusters. "auto" is the adjusted jackknife, with degrees of '
            "freedom for each term and tests that allow for a weak instrument. True scales the covariance by C/(C-1) "
            '(N-1)/(N-K) and uses t(C-1); False gives the papers\' formula; "jackknife" is the plain one, with t(C-1).',
            flag=("auto", True, False, "jackknife"),
        ),
    ]
    level: Annotated[float, Option(0.95, "float", "The confidence level of intervals.", flag="number")]


class SharedKeywords(FirstStageKeywords, SecondStageKeywords, total=False):
    """Those of every fit to micro data."""

    first_stage: Annotated[
        FirstStage | None,
        Option(
            None,
            "FirstStage",
            "An earlier first stage on the same rows. Its group, weights, quantiles or below, slopes, "
            "bias_correction and min_df are inherited; quantiles and below may be some of its own.",
        ),
    ]


class AtKeyword(TypedDict, total=False):
    at: Annotated[
        At,
        Option(
            "mean",
            '"mean", "zero" or dict',
            "The values of the micro terms at which each group's quantile is taken: mean, zero, or such as age=40. "
            'Those that a dict leaves out take their pooled means, and "zero" gives the papers\' intercept.',
            flag="point",
        ),
    ]


class EffectKeywords(AtKeyword, total=False):
    effect: Annotated[
        str,
        Option(
            INTERCEPT,
            "str",
            "What to explain: the fitted quantile, or a micro term's slope. A slope gives that term's interaction with "
            "the treatment.",
            flag="term",
        ),
    ]


class GmmKeyword(TypedDict, total=False):
    gmm: Annotated[
        bool | None,
        Option(
            None,
            "bool",
            'Two-step GMM in place of 2SLS. By default, only for MD\'s models "random" and "hausman_taylor".',
            flag="switch",
        ),
    ]


class GroupQuantilesKeyword(TypedDict, total=False):
    group_quantiles: Annotated[
        Quantiles,
        Option(
            (0.25, 0.5, 0.75),
            "float or sequence of float",
            "Quantiles across groups. With under 20 groups to a level of fe(), the default is the median alone.",
            flag="values",
        ),
    ]


class BootstrapKeywords(TypedDict, total=False):
    draws: Annotated[
        int,
        Option(
            DRAWS, "int", "Draws of the bootstrap that gives the errors of QQ and random coefficients.", flag="count"
        ),
    ]
    seed: Annotated[int, Option(0, "int", "The seed of that bootstrap.", flag="count")]
