"""gqr replicate"""

from argparse import Namespace
from typing import Any

from gqr import replicate


def _given(arguments: Namespace) -> dict[str, Any]:
    return {name: value for name, value in vars(arguments).items() if name != "run"}


def tables(arguments: Namespace) -> None:
    print(replicate.tables(**_given(arguments)))


def adh(arguments: Namespace) -> None:
    print(replicate.adh(**_given(arguments)))


def food_stamps(arguments: Namespace) -> None:
    print(replicate.food_stamps(**_given(arguments)))
