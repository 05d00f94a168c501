"""What the user asked a figure to show."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from gqr.report.record import Fit

KINDS = ("curve", "across", "heatmap")


@dataclass(frozen=True, kw_only=True)
class FigureOptions:
    """The arguments of a plot, checked."""

    kind: str = "curve"
    quantiles: Any = None
    group_quantiles: Any = None
    uniform: bool = False
    mean: Fit | None = None
    labels: Mapping[str, str] = field(default_factory=dict)
    seed: int = 0
    label: str | None = None  # of a single fit
    color: Any = None
