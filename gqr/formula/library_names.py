"""What a formula may use of numpy, pandas and formulaic: names that compute values, and do nothing else.

A method is allowed by its name, whatever it is called on. So before adding one, see what it does on a Series, a
DataFrame, a groupby, an array, a text, a list and a dict. It must not touch files, change its object, evaluate text,
look up an attribute by a name that it is given (as str.format and rolling do), or reinterpret memory (as view does).
"""

import numpy as np

from gqr.formula import allowed_names


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


_UFUNCS = frozenset(name for name, value in vars(np).items() if isinstance(value, np.ufunc))
_NUMPY = (
    _UFUNCS
    | allowed_names.STATISTICS
    | _words("""
    where select clip round around fix nan_to_num isin isclose isposinf isneginf digitize searchsorted interp polyval
    sinc i0 real imag all any count_nonzero prod amin amax argmin argmax nansum nanprod nanquantile nanpercentile
    cumsum cumprod nancumsum diff gradient sort argsort flip roll unique bincount dot cov corrcoef size shape ndim
    array asarray arange linspace logspace geomspace zeros ones full zeros_like ones_like full_like repeat tile take
    append concatenate stack column_stack hstack vstack ravel squeeze transpose reshape vander
    pi e inf nan euler_gamma newaxis datetime64 timedelta64 busday_count is_busday
    bool bool_ int_ int8 int16 int32 int64 uint8 uint16 uint32 uint64 float16 float32 float64 double str_ linalg.norm
    """)
    | {f"{name}.{method}" for name in _UFUNCS for method in ("reduce", "accumulate")}
)
_CONTRASTS = _words("treatment sum helmert diff poly SAS custom")
DOTTED = frozenset({*(f"np.{name}" for name in _NUMPY), *(f"contr.{name}" for name in _CONTRASTS)})
# Of a module that context= holds, such as pandas or math.
OF_MODULES = _UFUNCS | _words("cut qcut to_numeric to_datetime to_timedelta Timestamp Timedelta Categorical Series pi")

# They take a function, or a method's name as text.
TAKE_METHOD_NAMES = _words("apply transform agg aggregate")
METHODS_BY_NAME = allowed_names.STATISTICS | _words(
    "count size nunique prod sem skew first last any all rank abs sqrt exp log log1p cumsum cumcount shift diff"
)
_OF_NUMBERS = _words("""
    add sub mul div truediv floordiv mod pow radd rsub rmul rdiv rtruediv rfloordiv rmod rpow subtract multiply divide
    where mask replace map combine_first dropna rank count nunique prod sem skew kurt mode any all corr cov dot item
    idxmin idxmax argmin argmax argsort searchsorted unique value_counts duplicated factorize sort_values get take
    cumsum cumprod cummin cummax diff shift pct_change groupby ngroup cumcount first last
    to_numpy to_list tolist to_frame copy ravel flatten reshape squeeze reset_index rename
""")
_OF_TEXT = _words("""
    lower upper title capitalize casefold swapcase strip lstrip rstrip removeprefix removesuffix len slice zfill
    startswith endswith contains match fullmatch find rfind extract split rsplit partition rpartition cat join
    isalpha isalnum isdigit isdecimal isnumeric isspace islower isupper istitle normalize get_dummies
""")
_OF_DATES = _words("""
    day_name month_name isocalendar total_seconds strftime to_period to_timestamp floor ceil tz_localize tz_convert
""")
METHODS = frozenset(
    {
        *allowed_names.ROW_WISE_METHODS,
        *allowed_names.STATISTICS,
        *TAKE_METHOD_NAMES,
        *_OF_NUMBERS,
        *_OF_TEXT,
        *_OF_DATES,
    }
)
ATTRIBUTES = _words("""
    str dt cat codes values size shape ndim index iloc loc iat T real imag
    year quarter month week day hour minute second date time weekday dayofweek day_of_week dayofyear day_of_year
    days_in_month daysinmonth days seconds qyear start_time end_time is_leap_year
    is_month_start is_month_end is_quarter_start is_quarter_end is_year_start is_year_end
""")
# They write into an argument, or choose a compiler.
REFUSED_ARGUMENTS = _words("out inplace overwrite_input engine engine_kwargs")
