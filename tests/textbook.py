"""The estimators without their default refinements: plain group quantiles, and the usual clustered errors.

Those are what R's packages and the dense calculations in `oracles.py` give, so tests that compare with them call these.
"""

from inspect import signature

import gqr

OPTIONS = {"small_sample": True, "bias_correction": False}


def _textbook(function):
    taken = signature(function).parameters

    def call(*args, **given):
        options = {name: value for name, value in OPTIONS.items() if name in taken}
        if given.get("first_stage") is not None:
            del options["bias_correction"]  # It is inherited.
        return function(*args, **options | given)

    call.__name__ = function.__name__
    return call


clp, md, chen, qq, did = map(_textbook, (gqr.clp, gqr.md, gqr.chen, gqr.qq, gqr.did))
compare, first_stage, second_stage = map(_textbook, (gqr.compare, gqr.first_stage, gqr.second_stage))
