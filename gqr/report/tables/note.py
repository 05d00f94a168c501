"""The note under a table: the outcome, what stands under the estimates, the kind of error, and the stars."""

from collections.abc import Mapping

from gqr.report.names import join
from gqr.report.record import Fit
from gqr.report.tables.contents import Contents


def write_note(contents: Contents) -> str:
    sentences = [_outcome(contents), _errors(contents), _stars(contents)]
    return join(filter(None, sentences), " ")


def _outcome(contents: Contents) -> str:
    outcomes = {fit.specification.outcome for fit in contents.fits}
    if len(outcomes) > 1 or not contents.fits[0].specification.group:
        return ""
    [outcome] = outcomes
    return join(["The outcome is ", contents.labels.get(outcome, outcome), "."])


def _errors(contents: Contents) -> str:
    if not (contents.options.show or contents.options.stars):
        return ""
    levels = " or ".join(dict.fromkeys(f"{100 * fit.estimates.level:g}%" for fit in contents.fits))
    openings = {
        "se": "Standard errors in parentheses are ",
        "ci": f"{levels} confidence intervals in brackets; standard errors are ",
        "p": "p-values in brackets; standard errors are ",
        None: "Standard errors are ",
    }
    names_by_kind: dict[str, dict[str, None]] = {}
    for named in contents.named_fits:
        names_by_kind.setdefault(_kind_of_error(named.fit, contents.labels), {})[named.full_name] = None
    kinds = list(names_by_kind)
    if len(kinds) > 1:
        kinds = [join([kind, " (", join(names, ", "), ")"]) for kind, names in names_by_kind.items()]
    return join([openings[contents.options.show], join(kinds, "; "), "."])


def _kind_of_error(fit: Fit, labels: Mapping[str, str]) -> str:
    pieces = []
    if fit.estimates.small_sample == "jackknife":
        pieces.append("jackknifed and ")
    elif fit.variance_formula:
        pieces.append(f"from {fit.variance_formula}, ")
    pieces.append(_clustering(fit, labels))
    if not fit.estimates.small_sample:
        pieces.append(", with no small-sample correction")
    return join(pieces)


def _clustering(fit: Fit, labels: Mapping[str, str]) -> str:
    specification = fit.specification
    columns = [labels.get(name, name) for name in specification.cluster or specification.group]
    if not columns:
        return "robust to heteroskedasticity"
    return join(["clustered by ", join(columns, " and " if specification.cluster else " × ")])


def _stars(contents: Contents) -> str:
    keys = [f"{'*' * count}\xa0p\xa0<\xa0{level:g}" for count, level in enumerate(contents.options.stars, 1)]
    return ", ".join(keys) + "." if keys else ""
