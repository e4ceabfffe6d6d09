"""Run one of the case files here, with its data taken from GMSFEM_DATA.

    mpirun -n 2 python demos/run.py egg [more flags of gmsfem run]

With the data in their default place, this is the same as

    mpirun -n 2 gmsfem run demos/egg.toml --compare fine --overwrite
"""

import json
import sys
import tomllib

from common import DEMOS, data_file, say

from gmsfem_dolfinx.cli import main

DEFAULT_DATA = "../../shared/data/"


def relocated(value, key=()):
    """A --set flag for each data file that the case names."""
    if isinstance(value, dict | list):
        for name, entry in value.items() if isinstance(value, dict) else enumerate(value, 1):
            yield from relocated(entry, (*key, str(name)))
    elif isinstance(value, str) and value.startswith(DEFAULT_DATA):
        path = str(data_file(value.removeprefix(DEFAULT_DATA)))
        yield f"--set={'.'.join(key)}={json.dumps(path, ensure_ascii=False)}"


if __name__ == "__main__":
    cases = {path.stem: path for path in sorted(DEMOS.glob("*.toml"))}
    if len(sys.argv) < 2 or sys.argv[1] not in cases:
        say(f"Name a demo: {', '.join(cases)}.")
        sys.exit(2)
    case = cases[sys.argv[1]]
    paths = relocated(tomllib.loads(case.read_text(encoding="utf-8")))
    sys.exit(main(["run", str(case), "--compare=fine", "--overwrite", *paths, *sys.argv[2:]]))
