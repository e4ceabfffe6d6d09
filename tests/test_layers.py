"""The shape of the package, as docs/architecture.md describes it."""

import ast
import graphlib
from collections import Counter
from pathlib import Path

from gmsfem_dolfinx.basis.methods import METHODS
from gmsfem_dolfinx.stepping.schemes import SCHEMES

PACKAGE = Path(__file__).parents[1] / "gmsfem_dolfinx"
LAYERS = ["errors", "tolerances", "readable", "moved", "parallel", "expressions", "readers"]
LAYERS += ["problem", "algebra", "model", "fem", "stepping", "basis", "accuracy", "simulation"]
LAYERS += ["parametric", "results", "case", "cli", "__main__", "__init__"]
WITHOUT_MESH = {"algebra", "model", "stepping", "basis", "accuracy", "simulation", "parametric"}
TREES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): ast.parse(path.read_text())
    for path in PACKAGE.rglob("*.py")
}


def imports(module):
    """All that a module imports, late and for types too. Other packages start with a plus."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            yield from (f"+{one.name}" for one in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield f"+{node.module}"
        elif isinstance(node, ast.ImportFrom):
            base = module.split(".")[: -node.level] + [node.module] * bool(node.module)
            for one in node.names:
                tried = [*base, one.name], [*base, one.name, "__init__"], base, [*base, "__init__"]
                yield next(name for name in map(".".join, tried) if name in TREES)


def layer(module):
    return module.split(".")[0]


def within(layers):
    return [module for module in TREES if layer(module) in layers]


def test_no_layer_imports_from_one_below_it():
    upward = {
        (module, other)
        for module in TREES
        for other in imports(module)
        if other in TREES.keys() - {"__init__"}
        and LAYERS.index(layer(other)) > LAYERS.index(layer(module))
    }
    assert not upward
    # The methods `write` and `plot` hand over to results/ by name, when they are called.
    by_name = {
        (module, node.value.strip("."))
        for module, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Constant) and layer(str(node.value).removeprefix("..")) in LAYERS
        if str(node.value).startswith("..")
    }
    assert by_name == {("simulation.solution", "results")}


def test_there_is_no_circle_of_imports():
    graph = {module: set(imports(module)) & TREES.keys() for module in TREES}
    assert len([*graphlib.TopologicalSorter(graph).static_order()]) == len(TREES)


def test_no_folder_is_a_heap_of_files():
    files = Counter(name.rpartition(".")[0] for name in TREES if not name.endswith("__init__"))
    assert max(files.values()) <= 15, files.most_common(1)


def test_cells_nodes_and_dolfinx_stay_in_their_folders():
    meshed = ("+dolfinx", "+ufl", "+basix", "fem", "problem.geometry", "problem.structure")
    meshed += ("problem.medium", "problem.meshes", "problem.coefficients", "problem.halving")
    found = {
        other
        for module in within(WITHOUT_MESH)
        for other in imports(module)
        if other.startswith(meshed)
    }
    # One function there turns a `Problem` into the default discretization.
    assert found == {"fem.discretization"}
    for module in within(WITHOUT_MESH):
        for node in ast.walk(TREES[module]):
            if isinstance(node, ast.ImportFrom) and node.module == "fem.discretization":
                assert [one.name for one in node.names] == ["discretize"], module
                assert layer(module) in ("simulation", "parametric")
            if isinstance(node, ast.Attribute):
                of_meshes = "mesh", "geometry", "cells", "nodes", "facets", "medium", "sampler"
                assert node.attr not in of_meshes, f"{module}, line {node.lineno}"


def test_no_code_outside_a_scheme_or_a_method_tests_its_name():
    # Other keys can be "auto" too, a comparison can be "fine", and snapshots "global".
    names, others = {*METHODS, *SCHEMES} - {"auto"}, ("snapshots", "reference", "first")
    for module in TREES.keys() - {"basis.methods", "stepping.schemes"}:
        for node in ast.walk(TREES[module]):
            if isinstance(node, ast.Compare) and not any(w in ast.unparse(node) for w in others):
                tested = {one.value for one in ast.walk(node) if isinstance(one, ast.Constant)}
                # A case file's keys are read in the schema, and checked against old checkpoints.
                is_of_keys = module in ("case.schema", "case.commands.identity")
                assert is_of_keys or not tested & names, f"{module}, line {node.lineno}"
