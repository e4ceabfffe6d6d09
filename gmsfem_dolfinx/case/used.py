"""The case as it was run, for summary.json."""

from typing import Any

from ..results.summary import basis_keys, scheme_keys
from ..simulation.plan import Plan
from .inputs import Inputs
from .schema import SPLIT_KEYS, Case


def settings_used(case: Case, inputs: Inputs, plan: Plan) -> dict[str, Any]:
    """The case, with what the files and the defaults settled."""
    assert plan.basis is not None
    used = case.model_dump(exclude_none=True)
    if inputs.mesh is None:
        used["domain"] |= {"size": inputs.size, "cells": inputs.cells, "origin": inputs.origin}
        if inputs.grid or case.domain.spacing:
            del used["domain"]["size"]
    del used["basis"]["boundary_nodes"]
    used["basis"] |= basis_keys(plan.basis.settings)
    if case.time:
        time = {k: v for k, v in used["time"].items() if k not in ("split", *SPLIT_KEYS)}
        used["time"] = time | scheme_keys(plan.scheme)
    return used
