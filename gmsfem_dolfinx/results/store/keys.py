"""The keys under which objects are stored in files.

They are written out here, so that renaming a field in the code cannot change a format.
"""

from collections.abc import Sequence
from typing import Any

#: In a basis file: the settings, and the range of parameters that the basis was grown for.
BASIS_SETTINGS = (
    "coarse", "modes", "tolerance", "method", "end", "boundary_nodes", "oversampling", "weight",
    "partition", "snapshots", "orthonormalize",
)  # fmt: skip
COVERAGE = "home", "ranges", "errors", "checked"
FIT_VERSION = 1
#: In effective.json.
EFFECTIVE = "tensor", "lower", "upper", "active_fraction", "periodic", "fine_dofs"


def stored(source: Any, keys: Sequence[str]) -> dict[str, Any]:
    return {key: getattr(source, key) for key in keys}
