"""The rules of docs/architecture.md that can be read off the source."""

import ast
import graphlib
import re
import subprocess
import sys
import typing
from pathlib import Path

import gqr

PACKAGE = Path(gqr.__file__).parent
FOLDERS = re.findall(r"^\| `(\w+)` \|", (PACKAGE.parent / "docs/architecture.md").read_text("utf-8"), re.MULTILINE)[:12]


def module_name(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")


MODULES = {module_name(path): path for path in PACKAGE.rglob("*.py")}


def imports_of(module):
    """Those inside functions too."""
    for node in ast.walk(ast.parse(MODULES[module].read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in MODULES)
        elif isinstance(node, ast.ImportFrom) and node.module in MODULES:
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                yield inner if inner in MODULES else node.module


def test_no_files_import_each_other():
    order = graphlib.TopologicalSorter({module: set(imports_of(module)) for module in MODULES}).static_order()
    assert set(order) == set(MODULES)


def test_a_folder_imports_only_from_earlier_ones():
    rank = {f"gqr.{folder}": position for position, folder in enumerate(FOLDERS)}
    assert set(rank) <= set(MODULES)

    def rank_of(module):
        return rank.get(".".join(module.split(".")[:2]))

    backwards = [
        (module, imported)
        for module in MODULES
        for imported in imports_of(module)
        if None not in (rank_of(module), rank_of(imported)) and rank_of(imported) > rank_of(module)
    ]
    assert backwards == []


def test_the_types_that_public_methods_return_are_exported():
    owners = [getattr(gqr, name) for name in gqr.__all__]
    callables = [
        *owners,
        *(
            member
            for owner in owners
            for name, member in vars(owner).items()
            if isinstance(owner, type) and name[0] != "_"
        ),
    ]
    functions = [member.fget if isinstance(member, property) else member for member in callables]
    returned = {typing.get_type_hints(f).get("return") for f in functions if isinstance(f, type(module_name))}
    own = {kind for kind in returned if getattr(kind, "__module__", "").startswith("gqr")}
    assert len(own) > 4
    assert [kind for kind in own if kind not in owners] == []


def test_importing_gqr_leaves_slow_libraries_for_later():
    code = "import sys, gqr; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    libraries = {"tabulate", "scipy", "numba", "formulaic", "linearmodels", "matplotlib", "docx", "openpyxl"}
    assert libraries.isdisjoint(loaded)
