"""Keep the import paths of released modules that have moved. Each leads to the very same module."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any

# A package stands for the modules in it too. The first entry that fits counts.
_RENAMED = {
    "io.readers": "readers",
    "io.linking": "readers.linking",
    "io": "results",
    "problem.expression": "expressions.expression",
    "problem.expression_parser": "expressions.parser",
    "problem.expression_tree": "expressions.tree",
    "problem.separation": "expressions.separation",
    "case.arguments": "case.build",
    "simulation.effective": "fem.effective",
    "simulation.parametric": "parametric",
}
# These packages have sorted some of their modules into subfolders.
_SORTED = "case", "problem", "readers", "results"


def _new_name(name: str) -> str | None:
    """Where a module of this package is now, unless it is still in its place or never was."""
    root, _, old = name.partition(".")
    if root != __package__:
        return None
    starts = (start for start in _RENAMED if f"{old}.".startswith(f"{start}."))
    start, package = next(starts, ""), Path(__file__).parent
    path = package.joinpath(*(_RENAMED.get(start, "") + old.removeprefix(start)).split("."))
    if path.is_dir() or path.with_suffix(".py").exists():
        found = path if start else None
    else:
        is_sorted = path.parent.name in _SORTED
        found = min(path.parent.glob(f"*/{path.name}.py"), default=None) if is_sorted else None
    return ".".join([root, *found.relative_to(package).with_suffix("").parts]) if found else None


class MovedModules(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name == f"{__package__}.io":
            # Its modules went to two packages, so it is an empty one of its own.
            return ModuleSpec(name, None, is_package=True)
        return ModuleSpec(name, self) if _new_name(name) else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(str(_new_name(module.__name__)))
