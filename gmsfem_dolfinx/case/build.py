"""Turn a case and its inputs into a problem, its scenarios, and the keywords of the solvers."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError
from ..problem import conditions
from ..problem.parameters import Observed, Parameter
from ..tolerances import TIME_TOLERANCE
from . import schema
from .coefficients import Coefficients, named_keys
from .inputs import Inputs, read_inputs
from .schema import Case

if TYPE_CHECKING:
    from mpi4py import MPI

    from ..problem.problem import Problem


def build_problem(case: Case, comm: "MPI.Comm", inputs: Inputs | None = None) -> "Problem":
    """The mesh and the problem. Files are read unless their `inputs` are passed. Collective."""
    if inputs is None:
        from ..parallel.collective import warn

        inputs = read_inputs(case, comm)
        warn(comm, *inputs.warnings)
    sides = side_keys(case, inputs)
    from .. import Problem

    mesh, tags = _mesh(case, inputs, comm)
    value = Coefficients(inputs, comm, mesh)
    equation = {key: value(entry) for key, entry in case.equation.given("kappa", "source").items()}
    equation["kappa"] = value.kappa(case.equation.kappa)
    if getattr(equation["kappa"], "shape", None) == (2, 2):
        # One per axis, or this field could be taken for a tensor.
        equation["kappa"] = [equation["kappa"]] * 2
    parameters, probes = case.parameters or {}, inputs.each(case.probe)
    measured = [*probes, *(one for one in case.well if isinstance(one, schema.Well))]
    problem = Problem(
        mesh,
        **equation,
        boundary={sides[name]: value.condition(side) for name, side in case.boundary.items()},
        active=value.active(case.domain.active),
        wells=[*map(value.well, inputs.each(case.well))],
        probes={probe.name: value.place(probe, sides) for probe in probes},
        side_names={key: name for name, key in sides.items() if isinstance(key, int)},
        start=inputs.start,
        time_unit=inputs.unit,
        periodic=case.domain.periodic or "",
        parameters={name: Parameter(**one.given()) for name, one in parameters.items()},
        observed={
            one.name: Observed(data, one.uncertainty)
            for one in measured
            if (data := value(one.observed, one.name)) is not None
        },
        units=case.units.given() if case.units else None,
        crs=inputs.system,
        **tags,
    )
    # A total needs the volumes of the cells that are active.
    problem.source = value.source(case.equation.source, problem)
    return problem


def build_scenarios(
    case: Case, comm: "MPI.Comm", inputs: Inputs | None = None, mesh: Any = None
) -> list[conditions.Scenario]:
    """The case's `[[scenario]]` tables, for `solve_scenarios`. Collective.

    With the problem's `mesh`, a field that is sampled by position has a value per cell.
    """
    value = Coefficients(inputs or read_inputs(case, comm), comm, mesh)

    def built(one: schema.Scenario) -> conditions.Scenario:
        source, initial = value(one.source), value(one.initial)
        rates = {well: value(rate, well) for well, rate in one.rates.items()}
        return conditions.Scenario(one.name, source, initial, rates, one.parameters or {})

    return [built(one) for one in case.scenario]


def basis_arguments(case: Case) -> dict[str, Any]:
    """The case's keywords for `build_basis(problem, **...)`."""
    time = case.time
    end = None if time is None else time.times[-1] if time.end is None and time.times else time.end
    return {"end": end} | case.basis.given("file")


def solve_arguments(case: Case) -> dict[str, Any]:
    """The case's keywords for `solve(problem, basis, **...)` and `solve_scenarios`."""
    arguments: dict[str, Any] = {"end": None, "step": None, "scheme": "auto"}
    arguments["estimate"] = case.output.estimate
    if time := case.time:
        is_given = "tolerance" in time.model_fields_set
        arguments["tolerance"] = time.tolerance if is_given else TIME_TOLERANCE
        arguments.update(scheme=time.chosen_scheme(), accurate_from=None, placement=time.placement)
    # `every` only matters to what is saved, and these calls save nothing.
    timing = case.timing_keys() | {"every": None}
    return arguments | {key: value for key, value in timing.items() if value is not None}


def side_keys(case: Case, inputs: Inputs) -> dict[str, str | int]:
    """Each side of the case under its key in `Problem.boundary`."""
    names: dict[str, Any] = {
        name: name for name in ("all", *conditions.BOX_SIDES[: 2 * inputs.dim])
    }
    if inputs.mesh:
        names |= inputs.mesh.facet_names
    names |= {name: name for name, side in case.boundary.items() if side.where is not None}
    probed = (str(one.side) for one in inputs.each(case.probe) if one.side is not None)
    given = [*dict.fromkeys([*case.boundary, *probed])]
    return named_keys("side", given, names, numbered=inputs.mesh is not None)


def _mesh(case: Case, inputs: Inputs, comm: "MPI.Comm") -> tuple[Any, dict[str, Any]]:
    from ..problem.meshes import box_mesh, grid_mesh, mesh_from_arrays, tags_from_arrays

    file = inputs.mesh
    if inputs.grid:
        return grid_mesh(comm, **inputs.grid, origin=inputs.origin, refine=case.domain.refine), {}
    if file is None:
        cells = [count * case.domain.refine for count in inputs.cells]
        return box_mesh(comm, inputs.size, cells, inputs.origin), {}
    mesh, tags = mesh_from_arrays(comm, file.cell_type, file.points, file.cells), {}
    if file.cell_tags is not None:
        tags["cell_tags"] = tags_from_arrays(mesh, inputs.dim, file.cells, file.cell_tags)
    if file.facets is not None and file.facet_tags is not None:
        # A facet can be in several groups but hold one tag, which must be one that the case names.
        named = [key for key in side_keys(case, inputs).values() if isinstance(key, int)]
        used = np.isin(file.facet_tags, named)
        facets = file.facets[used]
        if comm.bcast(len(np.unique(np.sort(facets), axis=0)) < len(facets)):
            raise InputError("Two sides that the case names share facets of the mesh.")
        tags["facet_tags"] = tags_from_arrays(mesh, inputs.dim - 1, facets, file.facet_tags[used])
    return mesh, tags
