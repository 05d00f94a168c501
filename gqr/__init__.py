"""Quantile regression with group-level treatments.

gqr.compare("y ~ micro | group | endog ~ instruments", data, group="county")
"""

from importlib import import_module
from types import ModuleType

from gqr import simulate
from gqr.api import chen, clp, compare, did, first_stage, md, qq, second_stage
from gqr.errors import (
    ConvergenceError,
    DataError,
    FileError,
    FormulaError,
    GqrError,
    GqrWarning,
    IdentificationError,
    InferenceWarning,
    MissingExtraError,
    NotApplicableError,
    OptionError,
    SampleWarning,
    SpecificationWarning,
)
from gqr.estimators.balance.api import balance
from gqr.estimators.compliers.api import compliers
from gqr.estimators.population.api import population
from gqr.estimators.population.population_effects import PopulationEffects
from gqr.inference.wald import Contrast, Test
from gqr.io.read import read
from gqr.report.names import Latex
from gqr.report.summary import Summary
from gqr.report.tables.table import Table
from gqr.results.comparison import Comparison
from gqr.results.difference import difference
from gqr.results.first_stage import FirstStage
from gqr.results.plot import plot
from gqr.results.results import Results
from gqr.results.stepdown import stepdown
from gqr.results.table import table

__version__ = "0.3.0"

__all__ = [
    "Comparison",
    "Contrast",
    "ConvergenceError",
    "DataError",
    "FileError",
    "FirstStage",
    "FormulaError",
    "GqrError",
    "GqrWarning",
    "IdentificationError",
    "InferenceWarning",
    "Latex",
    "MissingExtraError",
    "NotApplicableError",
    "OptionError",
    "PopulationEffects",
    "Results",
    "SampleWarning",
    "SpecificationWarning",
    "Summary",
    "Table",
    "Test",
    "balance",
    "chen",
    "clp",
    "compare",
    "compliers",
    "did",
    "difference",
    "first_stage",
    "md",
    "plot",
    "population",
    "qq",
    "read",
    "replicate",
    "second_stage",
    "simulate",
    "stepdown",
    "table",
]


def __getattr__(name: str) -> ModuleType:
    """The replications use gqr as any user does, so they are loaded after it, on first use."""
    if name == "replicate":
        return import_module("gqr.replicate")
    raise AttributeError(f"module 'gqr' has no attribute {name!r}")
