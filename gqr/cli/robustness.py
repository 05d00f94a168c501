"""--permutation and --sensitivity: further intervals for one term, which are printed and go into the files of --out."""

from argparse import Namespace
from typing import Any

import pandas as pd

from gqr.errors import OptionError
from gqr.io.source import Source
from gqr.results.results import Results
from gqr.results.sensitivity import BOUNDS


def check_flags(arguments: Namespace, has_several_fits: bool) -> None:
    for flag, needed in (("strata", "permutation"), ("bounds", "sensitivity")):
        if getattr(arguments, flag) and not getattr(arguments, needed):
            raise OptionError(f"--{flag} is for --{needed} TERM.")
    if has_several_fits and (arguments.permutation or arguments.sensitivity):
        raise OptionError("--permutation and --sensitivity are for one fit. Choose a --method, and leave out --by.")


def tests_of(fit: Results, source: Source, arguments: Namespace) -> dict[str, pd.DataFrame]:
    tests = {}
    if arguments.permutation:
        tests["Permutation"] = fit.permutation_test(arguments.permutation, strata=arguments.strata, data=source)
    if arguments.sensitivity:
        tests["Sensitivity"] = fit.sensitivity(arguments.sensitivity, arguments.bounds or BOUNDS)
    return tests


def as_text(test: tuple[str, pd.DataFrame]) -> str:
    name, frame = test
    rows = frame.drop(columns=["std_error", "statistic"], errors="ignore").to_string(index=False)
    lines = [f"{name}, with {100 * frame.attrs['level']:g}% intervals", rows, frame.attrs.get("no_interval")]
    return "\n".join(filter(None, lines))


def figure_of(fit: Results, tests: dict[str, pd.DataFrame], arguments: Namespace) -> Any:
    if arguments.sensitivity:
        return fit.plot_sensitivity(arguments.sensitivity, arguments.bounds or BOUNDS)
    test = tests["Permutation"]
    return fit.plot(arguments.permutation, intervals=None if test["conf_low"].isna().all() else test)
