"""The names that a call in a formula may use, sorted by what their values depend on."""

# Functions of one argument that mean the same in R and in numpy.
FROM_NUMPY = (
    *("log2", "log10", "log1p", "exp", "exp2", "expm1", "sqrt", "abs", "sign", "floor", "ceil", "trunc"),
    *("sin", "cos", "tan", "sinh", "cosh", "tanh"),
)
CONTRASTS = ("contr", "Treatment", "Sum", "Helmert", "Diff", "Poly")
# Their first argument is read as categories.
DUMMY_MAKERS = frozenset({"C", "factor", "relevel", "i"})
CONDITIONALS = frozenset({"ifelse", "np.where"})
# A term that passes a column to one of these says itself what a missing value means.
MISSING_TESTS = frozenset(
    {"is_na", "is_finite", "is_infinite", "np.isnan", "np.isfinite", "np.isinf", "np.nan_to_num", "np.fmin", "np.fmax"}
)
MISSING_TEST_METHODS = frozenset({"isna", "isnull", "notna", "notnull", "fillna"})

# These give a row's value from that row alone; so do numpy's ufuncs.
ROW_WISE = frozenset(
    {*FROM_NUMPY, *CONTRASTS, *DUMMY_MAKERS, *CONDITIONALS, *MISSING_TESTS}
    | {"I", "c", "seq", "log", "exp10", "round", "ceiling", "asinh", "pmin", "pmax", "xor", "as_numeric", "as_integer"}
    | {"int", "float", "str", "range", "_colon"}
    | {"np.clip", "np.round", "np.isin", "np.select", "np.digitize"}
)
COMPARISON_METHODS = {"eq": "Eq", "ne": "NotEq", "lt": "Lt", "le": "LtE", "gt": "Gt", "ge": "GtE", "isin": "In"}
ROW_WISE_METHODS = frozenset({*MISSING_TEST_METHODS, *COMPARISON_METHODS, "between", "clip", "abs", "round", "astype"})

# formulaic's transforms, which learn parameters such as a mean or knots from the sample.
TRANSFORMS = frozenset({"center", "scale", "standardize", "poly", "bs", "cr", "cs", "cc"})
# One number from all rows, as methods and as numpy's functions: x.mean(), np.median(x).
STATISTICS = frozenset(
    {"mean", "median", "std", "var", "min", "max", "sum", "quantile", "percentile", "average", "ptp"}
    | {"nanmean", "nanmedian", "nanstd", "nanmin", "nanmax"}
)
# They would look harmless, since the missing values that they fill from neighbouring rows are dropped first.
FILLS_FROM_NEIGHBOURS = frozenset({"ffill", "bfill", "pad", "backfill", "interpolate"})

# R's spellings that Python cannot read.
R_FUNCTIONS = {
    "is.na": "is_na",
    "is.finite": "is_finite",
    "is.infinite": "is_infinite",
    "as.factor": "factor",
    "as.numeric": "as_numeric",
    "as.integer": "as_integer",
}
R_CONSTANTS = {
    **{"TRUE": "True", "T": "True", "FALSE": "False", "F": "False", "NULL": "None"},
    **{"NA": "NA", "NaN": "NA", "Inf": "Inf", "pi": "pi"},
}

# What a user may write before a bracket, and what also without one.
CALLABLE = frozenset(
    {name for name in ROW_WISE if not {".", "_"} & set(name)} | {*TRANSFORMS, *R_FUNCTIONS, "mean", "cut"}
)
OBJECTS = frozenset({"np", *CONTRASTS, "int", "float", "str"})
