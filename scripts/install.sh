#!/usr/bin/env bash
# Leave `gmsfem` and a matching `mpirun` in .venv/bin. docs/install.md describes the choices made.
set -euo pipefail
cd "$(dirname "$0")/.."

python=.venv/bin/python
origin=.venv/gmsfem-origin # present if this script made .venv; holds the folder it was made in
stamp=.venv/gmsfem-stamp

fail() {
    printf 'Cannot install: %s\n' "$1" >&2
    exit 1
}

fail_with_routes() {
    fail "$1
Other ways to get DOLFINx (see docs/install.md):
  conda:   conda env create -f environment.yml && conda activate gmsfem && make install
  Docker:  docker build -f docker/Dockerfile -t gmsfem ."
}

# Each candidate is run, because a name on PATH may be a shim that fails.
is_usable() {
    "$1" -c 'import ensurepip, sys; sys.exit(sys.version_info < (3, 12))' >/dev/null 2>&1
}

has_dolfinx() {
    "$1" -c 'import mpi4py.MPI, dolfinx; assert dolfinx.__version__.startswith("0.11.")' \
        >/dev/null 2>&1
}

finds_dolfinx() {
    "$1" -c 'import importlib.util as u, sys; sys.exit(not u.find_spec("dolfinx"))' >/dev/null 2>&1
}

# A site's own DOLFINx is tuned to its network, so the wheel must never replace it in silence.
refuse_broken_stack() {
    local candidate output
    while IFS= read -r candidate; do
        # This script's own .venv may be the active one, and is about to be made anew.
        [ "$(command -v "$candidate")" != "$(pwd -P)/.venv/bin/$candidate" ] || continue
        if is_usable "$candidate" && finds_dolfinx "$candidate" &&
            ! output=$("$candidate" -c 'import mpi4py.MPI, dolfinx' 2>&1); then
            fail "$candidate has DOLFINx, but cannot start it:
$(tail -n 5 <<<"$output")
If MPI cannot start on a login node, install from within a job. To use the DOLFINx wheel instead,
name a Python that has no DOLFINx: make install PYTHON=/path/to/python"
        fi </dev/null
    done <<<"$(active_pythons)"
}

has_working_stack() {
    is_usable "$1" && has_dolfinx "$1"
}

active_pythons() {
    if [ -n "${PYTHON:-}" ]; then echo "$PYTHON"; else printf '%s\n' python python3; fi
}

all_pythons() {
    active_pythons
    [ -z "${PYTHON:-}" ] || return 0
    printf '%s\n' python3.12 python3.13 python3.14
    printf '%s\n' "${PYENV_ROOT:-${HOME:-}/.pyenv}"/versions/3.*/bin/python3
    uv python find --no-project '>=3.12' 2>/dev/null || true
}

# Print the first interpreter from the list $2 that passes the check $1.
first_python() {
    local candidate
    while IFS= read -r candidate; do
        if "$1" "$candidate" </dev/null; then
            "$candidate" -c 'import sys; print(sys.executable)'
            return
        fi
    done <<<"$("$2")"
    return 1
}

create_venv() {
    "$1" -m venv .venv
    pwd -P >"$origin"
}

# Let .venv see the packages of the interpreter $1, which stays unchanged. A .pth file does what
# --system-site-packages cannot when that interpreter is itself in a virtual environment.
create_on_top_of() {
    local launcher site
    launcher=$(PATH="$(dirname "$1"):$PATH" command -v mpirun) ||
        fail "$1 has DOLFINx, but there is no mpirun beside it or on PATH. Load its MPI first."
    echo "Using the DOLFINx of $1, with $launcher"
    create_venv "$1"
    site=$("$python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
    # The checkout comes first, or a copy of the package in that environment would hide it.
    pwd -P >"$site/dolfinx-environment.pth"
    "$1" - >>"$site/dolfinx-environment.pth" <<'PYTHON'
import glob, sys

print(f"import site; list(map(site.addsitedir, {list(filter(None, sys.path))!a}))")
# mpi4py's wheel looks for MPI in the running environment, and would settle for the system's.
for library in sorted(glob.glob(glob.escape(sys.prefix) + "/lib/libmpi.so.*"))[:1]:
    print(f"import os; os.environ.setdefault('MPI4PY_LIBMPI', {library!a})")
PYTHON
    printf '#!/usr/bin/env bash\nexec %q "$@"\n' "$launcher" >.venv/bin/mpirun
    chmod +x .venv/bin/mpirun
}

check_wheel_platform() {
    [ "$(uname -sm)" = "Linux x86_64" ] ||
        fail_with_routes "the DOLFINx wheel is for Linux x86_64, and this is $(uname -sm)."
    command -v "${CC:-gcc}" >/dev/null || command -v cc >/dev/null ||
        fail_with_routes "DOLFINx compiles its forms, and there is no C compiler. Install gcc."
}

prepare_venv() {
    local base
    if [ -e .venv ] && [ ! -e "$origin" ]; then # the user's own, so never cleared
        is_usable "$python" ||
            fail ".venv has no working Python 3.12 or later. Remove it and try again."
        "$python" -m pip --version >/dev/null 2>&1 || "$python" -m ensurepip
    elif [ -e "$origin" ] && [ "$(cat "$origin")" = "$(pwd -P)" ] && has_dolfinx "$python"; then
        return
    else
        base=$(first_python has_working_stack active_pythons) || refuse_broken_stack
        rm -rf .venv # absent, or made by this script and now moved or broken
        if [ -n "$base" ]; then
            create_on_top_of "$base"
        else
            check_wheel_platform
            base=$(first_python is_usable all_pythons) ||
                fail_with_routes "${PYTHON:+PYTHON=$PYTHON: }no working Python 3.12 or later with \
the venv module. Name one with: make install PYTHON=/path/to/python"
            echo "Creating .venv with $base"
            create_venv "$base"
        fi
    fi
}

# Show pip's words only if it fails.
quiet_pip() {
    local output
    output=$("$python" -m pip install --disable-pip-version-check --quiet "$@" 2>&1) || {
        tail -n 30 <<<"$output" >&2
        return 1
    }
}

install_packages() {
    echo "Installing into .venv; the first time takes a few minutes"
    if compgen -G '.venv/lib/*/site-packages/dolfinx_solver_real-*' >/dev/null ||
        ! finds_dolfinx "$python"; then
        quiet_pip --constraint constraints.txt --editable '.[wheel,formats,dev]' ||
            fail_with_routes "pip failed, see above. The DOLFINx wheel needs glibc 2.34 or later."
    else
        quiet_pip --editable '.[formats,dev]' || fail_with_routes "pip failed, see above."
    fi
}

wanted=$({ pwd -P && cat pyproject.toml constraints.txt scripts/install.sh; } | cksum)
if [ "$(cat "$stamp" 2>/dev/null)" != "$wanted" ] || [ ! -x "$python" ] ||
    [ ! -x .venv/bin/gmsfem ] || [ ! -x .venv/bin/mpirun ]; then
    prepare_venv
    install_packages
    "$python" - <<'PYTHON'
from gmsfem_dolfinx.errors import InputError
from gmsfem_dolfinx.parallel.environment import check_stack

try:
    check_stack()
except InputError as error:
    raise SystemExit(f"Cannot install: {error}") from None
PYTHON
    echo "$wanted" >"$stamp"
    echo "Installed. To put gmsfem and mpirun on PATH: source .venv/bin/activate"
fi

# Compile the byte code, the kernels and the forms for boxes now, so that no run waits for them.
"$python" -m compileall -q gmsfem_dolfinx
"$python" - <<'PYTHON'
from mpi4py import MPI

import gmsfem_dolfinx as gms
import gmsfem_dolfinx.algebra.frontal.factor

for cells in (2, 2), (2, 2, 2):
    mesh = gms.box_mesh(MPI.COMM_SELF, cells, cells)
    gms.solve_fine(gms.Problem(mesh, boundary={"all": gms.Robin(1.0)}))
PYTHON
