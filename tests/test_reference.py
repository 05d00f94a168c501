"""Every public name has a docstring that teaches, and its examples run.

As in the manual, an example that warns says so in a comment: `# warns: some words of the message`.
"""

import doctest
import inspect
import re

import numpy as np
import pandas as pd
import pytest
from expected import warnings_matching
from matplotlib import pyplot
from numpydoc.docscrape import NumpyDocString

import gqr

# These take most of a minute. The manual's pages on them hold their examples, which test_docs.py runs.
WHOLE_STUDIES = {"gqr.replicate.adh", "gqr.replicate.food_stamps"}


def public_names():
    for module in (gqr, gqr.simulate, gqr.replicate):
        for name in module.__all__:
            member = getattr(module, name)
            yield f"{module.__name__}.{name}", member
            if inspect.isclass(member):
                for attribute in vars(member):
                    value = getattr(member, attribute)
                    if attribute[0] != "_" and (inspect.isroutine(value) or isinstance(value, property)):
                        yield f"{module.__name__}.{name}.{attribute}", value


PUBLIC = dict(public_names())


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_has_its_sections(name):
    member = PUBLIC[name]
    sections = NumpyDocString(inspect.cleandoc(member.__doc__ or ""))
    assert sections["Summary"]
    if inspect.isroutine(member):
        signature = inspect.signature(member)
        entries = [*sections["Parameters"], *sections["Other Parameters"]]
        described = {word for entry in entries for word in re.findall(r"\w+", entry.name)}
        assert described == set(signature.parameters) - {"self"}
        assert bool(sections["Returns"]) == (signature.return_annotation is not None)
        assert sections["Examples"] or name in WHOLE_STUDIES


@pytest.mark.parametrize("name", [name for name, member in PUBLIC.items() if ">>>" in (member.__doc__ or "")])
def test_the_examples_print_what_they_show(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = PUBLIC[name].__doc__
    examples = doctest.DocTestParser().get_doctest(text, {"gqr": gqr, "np": np, "pd": pd}, name, None, None)
    report = []
    with warnings_matching(*(re.escape(words.strip()) for words in re.findall(r"# warns: (.*)", text))):
        outcome = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(examples, out=report.append)
    pyplot.close("all")
    assert not outcome.failed, "".join(report)
