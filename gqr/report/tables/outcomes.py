"""Where a table of several outcomes names them: in the fits' names if it can, and otherwise in its note."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from gqr.report.named_fits import NamedFit
from gqr.report.names import join

# In characters. A data file's longer label, often a survey's whole question, would fill a head with many lines.
LONGEST_HEAD = 32


def heads_of_outcomes(
    named_fits: Sequence[NamedFit], labels: Mapping[str, str], given: Mapping[str, str]
) -> dict[str, str]:
    """What each outcome is called in a head. `given` has the user's labels, and `labels` the data's too."""
    outcomes = dict.fromkeys(named.fit.specification.outcome for named in named_fits)
    heads = {name: labels.get(name, name) for name in outcomes}
    heads = {name: head if name in given or len(head) <= LONGEST_HEAD else name for name, head in heads.items()}
    # Two fits under one name would share a column.
    return heads if len(set(heads.values())) == len(heads) else {name: name for name in outcomes}


def named_by_outcome(named_fits: Sequence[NamedFit], heads: Mapping[str, str]) -> list[NamedFit]:
    """A name that is the outcome's takes its label. A fit that the user did not name takes its outcome's name."""
    if len(heads) == 1:
        return list(named_fits)
    return [
        _renamed(named, [other for other in named_fits if other.panel == named.panel], heads) for named in named_fits
    ]


def _renamed(named: NamedFit, panel: Sequence[NamedFit], heads: Mapping[str, str]) -> NamedFit:
    fit = named.fit
    outcome = fit.specification.outcome
    if outcome in named.path:
        return named._replace(path=tuple(heads[outcome] if part == outcome else part for part in named.path))
    if named.unnumbered_name != fit.name or all(other.fit.specification.outcome == outcome for other in panel):
        return named
    name = heads[outcome]
    if fit.name != outcome and any(other.fit.name != fit.name for other in panel):
        name = join([name, ", ", fit.name])
    number = named.name.removesuffix(fit.name)
    return named._replace(path=(*named.panel, join([number, name])), fit=replace(fit, name=name))


def is_named_in(named: NamedFit, head: str) -> bool:
    """Whether a reader sees the outcome in the fit's name, or in its panel's."""
    return head in named.path or named.unnumbered_name == head or named.unnumbered_name.startswith(f"{head}, ")
