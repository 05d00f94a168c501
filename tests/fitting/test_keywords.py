import inspect

import pytest

import gqr
from gqr.api import CompareCall, DidCall
from gqr.cli import main
from gqr.fitting.keywords import declared

FUNCTIONS = [gqr.clp, gqr.md, gqr.chen, gqr.qq, gqr.did, gqr.compare, gqr.first_stage, gqr.second_stage]


@pytest.mark.parametrize("function", FUNCTIONS)
def test_help_shows_every_keyword_with_its_default(function):
    parameters = inspect.signature(function).parameters
    assert all(parameter.kind != parameter.VAR_KEYWORD for parameter in parameters.values())
    assert parameters["context"].default is None
    keywords = [name for name, parameter in parameters.items() if parameter.kind == parameter.KEYWORD_ONLY]
    assert [name for name in keywords if f"\n{name} : " not in function.__doc__] == []


@pytest.mark.parametrize("function", FUNCTIONS)
def test_a_misspelt_keyword_gets_the_nearest_name(function):
    with pytest.raises(TypeError, match=r"'contxt'\. Did you mean 'context'"):
        function("y ~ x", None, contxt={})


def test_a_keyword_without_a_default_is_asked_for():
    with pytest.raises(TypeError, match="needs time="):
        gqr.did("y ~ 1", None, unit="state", adopted="first")


@pytest.mark.parametrize(("command", "keywords"), [("fit", CompareCall), ("did", DidCall)])
def test_the_command_line_has_the_declared_flags(command, keywords, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    printed = capsys.readouterr().out
    flags = [f"--{name.replace('_', '-')}" for name, option in declared(keywords).items() if option.flag]
    assert len(flags) > 10
    assert [flag for flag in flags if flag not in printed] == []
