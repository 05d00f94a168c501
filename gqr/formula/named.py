"""The record of a term that a user names, as in `Results.combine`."""

from gqr.formula.columns import Column, FactorColumn


def named_column(name: str) -> Column:
    """A name such as `girls::2` makes it one of the dummies of `girls`, so that a set of them is an event study."""
    variable, separator, level = name.partition("::")
    if not (variable and separator and level):
        return Column.plain(name, "derived")
    return Column(name, variable, "derived", (FactorColumn(variable, name, variable, level, is_event=True),))
