"""How a summary and a table's note describe the default errors."""

from collections.abc import Sequence

from gqr.inference.estimates import Estimates

SHIFT_SHARE = "Adão, Kolesár and Morales's shift-share formula"
# It ends the source of errors that the linear twin adjusts. Saved fits are known by it too.
BY_TWIN = "adjusted for leverage"


def errors_in_words(estimates: Estimates, variance_formula: str | None) -> str:
    """Their source, to follow "from"."""
    if estimates.has_placebo_errors:
        return variance_formula or "placebos"
    if estimates.resampling is not None or not estimates.sources:
        return f"{variance_formula or 'a weighted bootstrap'}, {BY_TWIN}"
    return " and ".join(estimates.sources)


def tests_in_words(adjusted: Sequence[Estimates], are_all: bool) -> str:
    """For fits with the default errors, which may be some of those in a table."""
    by_group = [estimates for estimates in adjusted if estimates.sources != (SHIFT_SHARE,)]
    if len(by_group) < len(adjusted):
        by_sector = "Tests with shift-share errors impose the null, and their intervals invert them."
        return f"{tests_in_words(by_group, False)} {by_sector}" if by_group else by_sector
    subject = "Tests" if are_all else "Tests with adjusted errors"
    words = f"{subject} use each term's Satterthwaite degrees of freedom"
    if any(estimates.imposes_null.any() for estimates in adjusted):
        words += "; those of instrumented terms impose the null, and their intervals invert them"
    return f"{words}."
