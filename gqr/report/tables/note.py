"""The note under a table: the outcome, the first stage, the kind of error and how it is shown, and the stars."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence

import numpy as np

from gqr.inference.adjusted.words import errors_in_words, tests_in_words
from gqr.inference.checks.reliability import FEW_DF, TERMS_NAMED, terms_on_few_clusters, write_count
from gqr.report.named_fits import NamedFit
from gqr.report.names import join
from gqr.report.record import Fit
from gqr.report.tables.contents import Contents
from gqr.report.tables.outcomes import is_named_in
from gqr.report.tables.shown_tests import ShownTest, brackets_for

# A description that holds for more fits than this does not list them.
MOST_NAMED = 2
_USUAL_FORMULA = "from the usual formula"


def write_note(contents: Contents, has_parentheses: bool = True) -> str:
    sentences = [
        _estimands(contents),
        _outcome(contents),
        _first_stages(contents),
        _weights(contents),
        _group_weights(contents),
        _errors(contents, has_parentheses),
        _adjusted_tests(contents),
        _little_power(contents),
        _few_clusters(contents),
        *_tests(contents),
        _baseline(contents),
        _missing_errors(contents),
        _stars(contents),
    ]
    return join(filter(None, sentences), " ")


def _estimands(contents: Contents) -> str:
    if not any(map(_estimand, contents.fits)):
        return ""
    return join(["Effects ", _by_fit(contents, lambda fit: _estimand(fit) or "within groups"), "."])


def _estimand(fit: Fit) -> str | None:
    on_shares = "on the share whose outcome is strictly below each threshold"
    return fit.estimand or (on_shares if fit.estimates.cells.are_thresholds else None)


def _outcome(contents: Contents) -> str:
    def label(fit: Fit) -> str:
        return contents.labels.get(fit.specification.outcome, fit.specification.outcome)

    heads = contents.outcome_heads
    if "outcome" in contents.statistics:
        return ""
    if len(heads) == 1:
        return join(["The outcome is ", label(contents.fits[0]), "."]) if contents.fits[0].specification.group else ""
    if not all(is_named_in(named, heads[named.fit.specification.outcome]) for named in contents.named_fits):
        return join(["Outcomes: ", _by_fit(contents, label), "."])
    shortened = {heads[fit.specification.outcome]: label(fit) for fit in contents.fits}
    meanings = [join([head, " is ", full]) for head, full in shortened.items() if head != full]
    return join(["Outcomes: ", join(meanings, "; "), "."]) if meanings else ""


def _first_stages(contents: Contents) -> str:
    """Nothing, if all are the papers' own."""
    if not any(fit.first_stage for fit in contents.fits):
        return ""
    staged = [named for named in contents.named_fits if not _is_instrument_regression(named.fit)]
    return join(["First stage: ", _by_named_fit(staged, lambda fit: fit.first_stage or "plain"), "."])


def _is_instrument_regression(fit: Fit) -> bool:
    """It keeps its fit's instrument F, but has no endogenous term and no first stage."""
    return bool(fit.strength) and not fit.specification.endogenous and not fit.first_stage


def _errors(contents: Contents, has_parentheses: bool) -> str:
    if not (contents.options.show or contents.options.stars):
        return ""
    levels = " or ".join(dict.fromkeys(f"{100 * fit.estimates.level:g}%" for fit in contents.fits))
    openings = {
        "se": "Standard errors in parentheses are " if has_parentheses else "Standard errors are ",
        "ci": f"{levels} confidence intervals in brackets; standard errors are ",
        "p": "p-values in brackets; standard errors are ",
        None: "Standard errors are ",
    }
    opening = openings[contents.options.show]
    clusterings = {_clustering(fit, contents.labels) for fit in contents.fits}
    formulas = {_formula_of_error(fit) for fit in contents.fits}
    if len(clusterings) == 1 == len(formulas) or formulas == {_USUAL_FORMULA}:
        kinds = _by_fit(contents, lambda fit: _kind_of_error(fit, _clustering(fit, contents.labels)))
        return join([opening, kinds, "."])
    # What the fits share is said once.
    clustering = _by_fit(contents, lambda fit: _clustering(fit, contents.labels))
    return join([opening, clustering, ". They are ", _by_fit(contents, _formula_of_error), "."])


def _adjusted_tests(contents: Contents) -> str:
    every = [fit.estimates for fit in contents.fits]
    adjusted = [estimates for estimates in every if estimates.is_adjusted and not estimates.has_placebo_errors]
    if not adjusted or not (contents.options.show or contents.options.stars):
        return ""
    return tests_in_words(adjusted, are_all=len(adjusted) == len(contents.fits))


def _little_power(contents: Contents) -> str:
    """A reader who divides an estimate by its error would expect stars that it does not have."""
    shown = [(contents.fits[fit].estimates, at) for fit, at in contents.shown_estimates()]
    least = min((own.df[at] for own, at in shown if own.is_adjusted and own.df[at] < FEW_DF), default=None)
    if least is None or not (contents.options.show or contents.options.stars):
        return ""
    return f"With degrees of freedom as low as {write_count(least)}, tests have little power."


def _few_clusters(contents: Contents) -> str:
    """For the terms shown that their fits warned of. The count of clusters at the foot would flatter them."""
    if not (contents.options.show or contents.options.stars):
        return ""
    few_by_fit = [_few_clusters_by_row(fit) for fit in contents.fits]
    named = []
    for name, terms in contents.terms_by_row:
        positions = enumerate(contents.term_positions)
        rows = {fit: own[term.name] for fit, own in positions for term in terms if term.name in own}
        counts = {fit: few_by_fit[fit][row] for fit, row in rows.items() if row in few_by_fit[fit]}
        if not counts:
            continue
        extremes = " to ".join(dict.fromkeys(write_count(pick(counts.values())) for pick in (min, max)))
        fits = _list_fits([contents.named_fits[fit].full_name for fit in counts])
        if len(counts) > MOST_NAMED:
            fits = f"{len(counts)} of {len(rows)} fits"
        where = join([" in ", fits]) if len(counts) < len(rows) else ""
        named.append(join([name, f" ({extremes}", where, ")"]))
    if not named:
        return ""
    more = f" and {len(named) - TERMS_NAMED} more" if len(named) > TERMS_NAMED else ""
    listed = join(named[:TERMS_NAMED], ", ")
    return join(["Few effective clusters stand behind ", listed, more, ", so those errors may be too small."])


def _few_clusters_by_row(fit: Fit) -> dict[int, float]:
    if fit.effective_clusters is None:
        return {}
    few = terms_on_few_clusters(fit.estimates, fit.effective_clusters)
    return {row: few[term] for row, term in enumerate(fit.estimates.terms) if term in few}


def _by_fit(contents: Contents, describe: Callable[[Fit], str]) -> str:
    return _by_named_fit(contents.named_fits, describe)


def _by_named_fit(named_fits: Sequence[NamedFit], describe: Callable[[Fit], str]) -> str:
    """Each description once, with the fits that it is true of. One that most fits share comes last, without them."""
    names_by_text: dict[str, dict[str, None]] = {}
    texts = [describe(named.fit) for named in named_fits]
    for text, name in zip(texts, _telling_names(named_fits, texts), strict=True):
        names_by_text.setdefault(text, {})[name] = None
    if len(names_by_text) == 1:
        return next(iter(names_by_text))
    commonest = max(names_by_text, key=lambda text: len(names_by_text[text]))
    if len(names_by_text[commonest]) > MOST_NAMED:
        del names_by_text[commonest]
        names_by_text[commonest] = {"all others": None}
    return join([join([text, " (", _list_fits(names), ")"]) for text, names in names_by_text.items()], "; ")


def _telling_names(named_fits: Sequence[NamedFit], texts: Sequence[str]) -> list[str]:
    """What holds for a whole column, or a whole panel, is said of that and not of each fit in it."""
    for names in ([named.name for named in named_fits], [join(named.panel, ", ") for named in named_fits]):
        if all(names) and len(set(zip(names, texts, strict=True))) == len(set(names)):
            return names
    return [named.full_name for named in named_fits]


def _list_fits(names: Collection[str]) -> str:
    """The full name of a nested fit has a comma of its own."""
    return join(names, " and " if any("," in name for name in names) else ", ")


def _weights(contents: Contents) -> str:
    """The layout with a row for each fit has no foot to say so."""
    has_no_place = contents.layout == "specifications" and "weights" not in contents.statistics
    if not has_no_place or not any(fit.specification.weights for fit in contents.fits):
        return ""

    def weights(fit: Fit) -> str:
        name = fit.specification.weights or "none"
        return contents.labels.get(name, name)

    return join([contents.word("Sampling weights"), ": ", _by_fit(contents, weights), "."])


def _group_weights(contents: Contents) -> str:
    """Likewise, where the rows differ in them."""
    has_no_place = contents.layout == "specifications" and "group_weights" not in contents.statistics
    if not has_no_place or len({fit.group_weights for fit in contents.fits}) == 1:
        return ""
    weights = _by_fit(contents, lambda fit: contents.word(fit.group_weights or "none"))
    return join([contents.word("Group weights"), ": ", weights, "."])


def _tests(contents: Contents) -> Iterator[str]:
    tests = contents.options.tests
    used = ["[]"] if contents.options.show in ("ci", "p") else []
    for test, brackets in zip(tests, brackets_for(tests, contents.options.show), strict=True):
        if not _is_shown(test, contents):
            continue
        what = "p-values"
        if test.is_set:
            levels = dict.fromkeys(f"{100 * own.level:g}%" for own in test.by_fit.values() if own.level)
            what = f"{' or '.join(levels)} confidence sets".strip()
        where = "brackets" if brackets == "[]" else "braces"
        yield join([test.name, f" {what} are in {where}", " below those." if brackets in used else "."])
        used.append(brackets)


def _is_shown(test: ShownTest, contents: Contents) -> bool:
    tested = {(fit, at) for fit, own in test.by_fit.items() for at in (*own.p_values, *own.sets)}
    return not tested.isdisjoint(contents.shown_estimates())


def _baseline(contents: Contents) -> str:
    name = contents.options.baseline
    if name is None:
        return ""
    row = contents.word("Untreated groups")
    if any(fit.is_staggered for fit in contents.fits):
        return join([row, ": the average of each group's own estimate before adoption, or without it."])
    end = " is 0, whatever the group quantile." if contents.group_quantiles else " is 0."
    return join([row, ": the average of each group's own estimate where ", contents.labels.get(name, name), end])


def _missing_errors(contents: Contents) -> str:
    for fit, at in contents.shown_estimates():
        estimates = contents.fits[fit].estimates
        if contents.options.show and np.isnan(estimates.std_errors[at]) and not np.isnan(estimates.values[at]):
            return "n/a: the estimate has no standard error."
    return ""


def _kind_of_error(fit: Fit, clustering: str) -> str:
    """How it is computed, around how it is clustered."""
    before, after = _source_of_error(fit), _lack_of_correction(fit)
    return join([f"{before}{', ' if before.startswith('from') else ' and '}" if before else "", clustering, after])


def _formula_of_error(fit: Fit) -> str:
    return (_source_of_error(fit) or _USUAL_FORMULA) + _lack_of_correction(fit)


def _source_of_error(fit: Fit) -> str:
    if fit.estimates.is_adjusted:
        return f"from {errors_in_words(fit.estimates, fit.variance_formula)}"
    if fit.estimates.small_sample == "jackknife":
        return "jackknifed"
    return f"from {fit.variance_formula}" if fit.variance_formula else ""


def _lack_of_correction(fit: Fit) -> str:
    return "" if fit.estimates.small_sample else ", with no small-sample correction"


def _clustering(fit: Fit, labels: Mapping[str, str]) -> str:
    specification = fit.specification
    columns = [labels.get(name, name) for name in specification.cluster or specification.group]
    if not fit.samples and not columns:
        return "clustered"
    if not columns:
        return "robust to heteroskedasticity"
    return join(["clustered by ", join(columns, " and " if specification.cluster else " × ")])


def _stars(contents: Contents) -> str:
    keys = [f"{'*' * count}\xa0p\xa0<\xa0{level:g}" for count, level in enumerate(contents.options.stars, 1)]
    if not keys:
        return ""
    return join([", ".join(keys), _source_of_stars(contents), "."])


def _source_of_stars(contents: Contents) -> str:
    if not contents.options.tests:
        return ""
    tests = [contents.test_behind_stars(fit, at) for fit, at in contents.shown_estimates()]
    used = [test.name for test in contents.options.tests if any(test is one for one in tests)]
    if not used:
        return ", from the standard errors"
    source = join(["the ", join(used, " or else the "), " p-values"])
    return join([", from ", source, " where shown, and otherwise from the standard errors" if None in tests else ""])
