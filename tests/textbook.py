"""The estimators without their default refinements: plain group quantiles, and the usual clustered errors.

Those are what R's packages and the dense calculations in `oracles.py` give, so tests that compare with them call these.
"""

from inspect import signature

import gqr

OPTIONS = {"small_sample": True, "bias_correction": False, "quantiles": (0.1, 0.25, 0.5, 0.75, 0.9)}


def _of_the_papers(name, args, given):
    """The intercept as the effect, the groups as the clusters, and the choices that a call must otherwise name."""
    methods = str(given.get("methods", "clp md chen") if name == "compare" else given.get("method", name))
    options = {}
    if name != "second_stage" and ("clp" in methods or "chen" in methods):
        options["at"] = "zero"
    if name != "second_stage" and "md" in methods:
        options["model"] = "pooled"
    if "chen" in methods or "qq" in methods:
        options["group_quantiles"] = (0.25, 0.5, 0.75)
    group = given.get("group")
    if name != "first_stage" and isinstance(group, list) and len(group) > 1:
        options["cluster"] = ":".join(map(str, group))
    elif name != "first_stage" and isinstance(group, str) and args and "fe(" in str(args[0]):
        options["cluster"] = group
    return options


def _textbook(function):
    taken = signature(function).parameters

    def call(*args, **given):
        options = {name: value for name, value in OPTIONS.items() if name in taken}
        if given.get("first_stage") is not None:
            del options["bias_correction"], options["quantiles"]  # They are inherited.
        return function(*args, **options | _of_the_papers(function.__name__, args, given) | given)

    call.__name__ = function.__name__
    return call


clp, md, chen, qq, did = map(_textbook, (gqr.clp, gqr.md, gqr.chen, gqr.qq, gqr.did))
compare, first_stage, second_stage = map(_textbook, (gqr.compare, gqr.first_stage, gqr.second_stage))
