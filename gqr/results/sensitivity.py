"""`Results.sensitivity`: find the event study behind an effect, or say why there is none, and tabulate its intervals.

It reads only the fit's record, so derived estimates and loaded fits have it too.
"""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from gqr import options
from gqr.errors import InferenceWarning, NotApplicableError, OptionError, counted, listing, warn
from gqr.formula.columns import EVENT, Column
from gqr.inference.checks.effective_clusters import FEW_EFFECTIVE_CLUSTERS
from gqr.inference.checks.reliability import FEW_DF
from gqr.inference.estimates import Estimates, Terms
from gqr.inference.sensitivity.intervals import EventStudy, breakdown, interval, steps_in
from gqr.report.events import are_times, level_of, places_in_time, study_of
from gqr.report.record import Fit

Effect = Terms | Mapping[str, float]
BOUNDS = (0.0, 0.5, 1.0, 1.5, 2.0)
# Months differ in length by less than this ratio, and a period that is skipped doubles a step.
UNEVEN = 1.5
_POOLS_ENDS = re.compile(r"\bbin\s*=")


def sensitivity(fit: Fit, effect: Effect, bounds: Any, leads: int | None, level: float) -> pd.DataFrame:
    estimates = fit.estimates
    chosen = _read_bounds(bounds)
    name, weights = _read_effect(estimates, effect)
    study = _event_study(fit, weights, None if leads is None else options.read_count(leads, "leads"))
    if leads is None and chosen[-1] > 0:
        _warn_of_thin_leads(estimates, study)
    rows, without_error = [], []
    for cell, key in enumerate(estimates.cells.keys):
        steps = steps_in(estimates, study, cell, level)
        estimate = sum(weight * estimates.values[term, cell] for term, weight in weights.items())
        if steps is None:
            without_error.append(key[0])
            rows += [(name, *key, bound, estimate, np.nan, np.nan, np.nan) for bound in chosen]
        else:
            least = breakdown(steps, level)
            rows += [(name, *key, bound, estimate, *interval(steps, bound, level), least) for bound in chosen]
    if without_error:
        where = f"the {estimates.cells.word} {listing(dict.fromkeys(without_error))}"
        warn(
            InferenceWarning(
                f"There is no interval at {where}: a lead, or a term up to {name}, has no standard error there. If it "
                "is an early lead, leave it out with leads=."
            )
        )
    columns = ["term", *estimates.cells.names, "bound", "estimate", "conf_low", "conf_high", "breakdown"]
    frame = pd.DataFrame(rows, columns=columns)
    frame.attrs.update(level=level, leads=[estimates.names[term] for term in study.leads])
    return frame


def _warn_of_thin_leads(estimates: Estimates, study: EventStudy) -> None:
    """The earliest leads of a roll-out rest on its last adopters alone, and their noise can decide every interval."""
    is_thin = estimates.df[list(study.leads)].min(axis=1) < FEW_DF
    if is_thin.any() and not is_thin[-1]:
        names = listing((estimates.names[lead] for lead in np.array(study.leads)[is_thin]), 3)
        warn(
            InferenceWarning(
                f"There are under {FEW_DF} degrees of freedom behind {names}. So that earlier step may be very large, "
                "which widens the intervals and lowers the breakdown. To bound the trends by the later steps alone, "
                f"pass leads={is_thin[::-1].argmax()}."
            )
        )


def _read_bounds(given: Any) -> list[float]:
    bounds = sorted({options.read_number(bound, "bounds") for bound in options.as_list(given)})
    if not bounds or bounds[0] < 0:
        raise OptionError(
            f"bounds takes one or more numbers that are not negative, such as [0.5, 1, 2], not {given!r}."
        )
    return bounds


def _read_effect(estimates: Estimates, effect: Effect) -> tuple[str, dict[int, float]]:
    """Its name, and its weights by the terms' positions."""
    if isinstance(effect, Mapping):
        weights = {estimates.find_one(name): options.read_number(value, "A weight") for name, value in effect.items()}
        weights = {term: weight for term, weight in weights.items() if weight}
        if not weights:
            raise OptionError("Give at least one term a weight that is not zero.")
        return " + ".join(f"{weight:g} {estimates.names[term]}" for term, weight in weights.items()), weights
    terms = estimates.find(effect)
    names = listing(estimates.names[term] for term in terms)
    return names if len(terms) == 1 else f"Mean of {names}", dict.fromkeys(terms, 1 / len(terms))


def _event_study(fit: Fit, weights: Mapping[int, float], lead_count: int | None) -> EventStudy:
    estimates = fit.estimates
    asked = [estimates.terms[term] for term in weights]
    dummies = _dummies(fit, asked)
    reference = _reference(fit, dummies)
    places = places_in_time([reference, *map(level_of, dummies)])
    dummies.sort(key=lambda dummy: places[level_of(dummy)])
    leads = [dummy for dummy in dummies if places[level_of(dummy)] < places[reference]]
    lags = dummies[len(leads) :]
    if early := [term for term in asked if term in leads]:
        raise OptionError(
            f"sensitivity() is for effects after the reference period, {reference}, not {listing(early)}."
        )
    if not leads:
        raise NotApplicableError(
            f"The bound is a multiple of the largest step before the reference period, {reference}, and the fit has no "
            "earlier one. It needs two periods before the treatment, with the last of them as the reference."
        )
    if lead_count is not None:
        if lead_count > len(leads):
            raise OptionError(f"leads={lead_count} is too many: the fit has {counted(len(leads), 'lead')}.")
        leads = leads[-lead_count:]
    step = _even_step([*map(level_of, leads), reference], places)
    lengths = np.diff([places[level] for level in (reference, *map(level_of, lags))]) / step
    lengths[lengths < UNEVEN] = 1.0
    if lags[-1] in asked and _POOLS_ENDS.search(lags[-1].term):
        raise NotApplicableError(
            f"With bin=, {lags[-1]} may pool later periods, over which trends part by more than one step. Ask about an "
            "earlier term, or fit without bin=."
        )
    lead_terms, lag_terms = ([estimates.terms.index(dummy) for dummy in part] for part in (leads, lags))
    if estimates.imposes_null[lead_terms + lag_terms].any():
        raise NotApplicableError(
            "These terms are instrumented, and sensitivity() needs estimates that are close to normal. Use it on the "
            "reduced form."
        )
    _require_enough_clusters(fit, list(weights))
    return EventStudy(lead_terms, lag_terms, np.array([weights.get(term, 0.0) for term in lag_terms]), lengths)


def _require_enough_clusters(fit: Fit, terms: list[int]) -> None:
    if fit.estimates.is_adjusted or fit.effective_clusters is None:
        return
    if (count := fit.effective_clusters[terms].min()) < FEW_EFFECTIVE_CLUSTERS:
        raise NotApplicableError(
            f"This effect rests on {count:.1f} effective clusters, so its errors are too small for sensitivity(). "
            "Leave out small_sample=: the default errors allow for that."
        )


def _dummies(fit: Fit, asked: list[Column]) -> list[Column]:
    """All those of the one event study that the terms are in."""
    study, *others = dict.fromkeys(map(study_of, asked))
    if fit.estimates.has_placebo_errors:
        raise NotApplicableError(
            "A synthetic control's weights are chosen to close the earlier gaps, so those do not show how far trends "
            'may part. Use method="not_yet" or "never", with by="event".'
        )
    if fit.is_staggered and not fit.references.get(EVENT):
        raise NotApplicableError(
            "sensitivity() needs leads and effects that are measured from one common period. Imputation measures its "
            'effects from all untreated periods, and its leads from the earlier ones. Use method="not_yet" or "never", '
            'with by="event".'
        )
    if fit.is_staggered and (study is None or study.variable != EVENT):
        raise NotApplicableError(
            f'sensitivity() is for effects by event time, not {listing(asked)}. Fit with by="event", and name one, '
            'as in "event::0", or a list of them for their mean.'
        )
    if study is None or others:
        raise NotApplicableError(
            f"sensitivity() is for the dummies of one event study, such as i(rel, ref=-1), not {listing(asked)}. "
            "For a mean or a sum of them, pass it a list or a dict of weights."
        )
    dummies = study.dummies_in(fit.estimates.terms)
    if not are_times(map(level_of, dummies)):
        raise NotApplicableError(f"The levels of {study.variable} are not numbers or dates, so they give no order.")
    return dummies


def _reference(fit: Fit, dummies: list[Column]) -> str:
    """The one period without a dummy. One that was dropped as collinear is a reference too."""
    event = dummies[0].event
    assert event is not None
    own = [level_of(dummy) for dummy in dummies]
    levels = fit.term_state.levels.get(event.factor, [])
    if (pairs := fit.term_state.level_pairs.get(event.factor)) and event.multiplier:
        levels = [level for level, other in pairs if other == event.multiplier.level]
    absent = [
        level for level in dict.fromkeys([*fit.references.get(event.variable or "", []), *levels]) if level not in own
    ]
    # A level such as -1000, far from all the others, stands for "never treated" and is no period.
    absent = [level for level in absent if are_times([level, *own])]
    places = places_in_time([*own, *absent])
    first, last = min(map(places.__getitem__, own)), max(map(places.__getitem__, own))
    span = last - first or np.inf
    references = [level for level in absent if first - span <= places[level] <= last + span]
    if len(references) != 1:
        found = f"{listing(references)} have no dummy" if references else "it has none"
        raise NotApplicableError(
            f"sensitivity() needs one common reference period of {event.variable}, and {found}. "
            + (
                "The cohorts' last untreated periods lie at different event times. Give time and adoption in whole, "
                "evenly spaced periods."
                if fit.is_staggered
                else "Name one in ref=. If a second dummy is then collinear, as without never-treated units, use "
                'gqr.did with method="not_yet".'
            )
        )
    return references[0]


def _even_step(levels: list[str], places: Mapping[str, float]) -> float:
    gaps = np.diff([places[level] for level in levels])
    if gaps.max() >= UNEVEN * gaps.min():
        longest, shortest = (f"{levels[at]} to {levels[at + 1]}" for at in (gaps.argmax(), gaps.argmin()))
        raise NotApplicableError(
            f"sensitivity() needs earlier steps of one length, and that from {longest} is longer than that from "
            f"{shortest}. Leave out early periods with leads=, or fit evenly spaced ones."
        )
    return float(gaps.mean())
