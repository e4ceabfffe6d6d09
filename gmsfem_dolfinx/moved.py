"""Keep the import paths of released modules that have moved. Each leads to the very same module."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any

# A package stands for the modules in it too. The first entry that fits counts.
_NEW_PATHS = {
    "io.readers": "readers",
    "io.linking": "readers.linking",
    "io": "results",
    "problem.expression": "expressions.expression",
    "problem.expression_parser": "expressions.parser",
    "problem.expression_tree": "expressions.tree",
    "problem.separation": "expressions.separation",
}


def _new_name(name: str) -> str | None:
    for old, new in _NEW_PATHS.items():
        if f"{name}.".startswith(prefix := f"{__package__}.{old}."):
            return f"{__package__}.{new}{name[len(prefix) - 1 :]}"
    return None


class MovedModules(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name == f"{__package__}.io":
            # Its modules went to two packages, so it is an empty one of its own.
            return ModuleSpec(name, None, is_package=True)
        new = _new_name(name)
        return ModuleSpec(name, self) if new and find_spec(new) else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(str(_new_name(module.__name__)))
