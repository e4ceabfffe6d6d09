"""The case file and `--set`, without the command."""

import json
import re
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from command_tools import SMALL
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI

import gmsfem_dolfinx as gms
from gmsfem_dolfinx.case import (
    basis_arguments,
    build_problem,
    load_case,
    read_inputs,
    schema,
    solve_arguments,
    values,
)
from gmsfem_dolfinx.case.overrides import parse_override

seeded = settings(derandomize=True, deadline=None, max_examples=300, database=None)
MANUAL = Path(__file__).parents[2] / "docs" / "case-file.md"
SECTIONS = {
    "`[parameters]`": schema.Parameter,
    "`[ensemble]`": schema.Ensemble,
    "`[units]`": schema.Units,
    "A total over a region": values.Total,
    "`[domain]`": schema.Domain,
    "`[equation]`": schema.Equation,
    "`[boundary]`": schema.Side,
    "`[[well]]`": schema.Well,
    "Wells from a table": schema.WellTable,
    "Probes from a table": schema.ProbeTable,
    "Leakage": schema.Leakage,
    "`[[probe]]`": schema.Probe,
    "`[[scenario]]`": schema.Scenario,
    "`[basis]`": schema.Basis,
    "`[time]`": schema.Time,
    "`[output]`": schema.Output,
    "A field from a file": values.FileField,
    "A generated field": values.GeneratedField,
    "A field by material": values.MaterialField,
    "A time table from a file": values.FileTable,
    "A time table in the case": values.InlineTable,
    "A field times a table": values.Product,
    "An earlier result": values.EarlierResult,
}
WORDS = sorted({key for one in values.Section.__subclasses__() for key in one.model_fields})
KEYS = [
    f"{name.strip('`[]')}{'.1' * ('[[' in name)}{'.xmin' * (model is schema.Side)}.{key}"
    for name, model in SECTIONS.items()
    for key in model.model_fields
    if name.startswith("`")
]
texts = st.text(st.characters(max_codepoint=0xD7FF, exclude_characters="\x7f"), max_size=12)
toml_values = st.recursive(
    st.booleans() | st.integers() | st.floats(allow_nan=False) | texts | st.sampled_from(WORDS),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(WORDS), inner),
    max_leaves=6,
)


def as_toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {as_toml(one)}" for key, one in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(as_toml, value)) + "]"
    return repr(value) if isinstance(value, float) else json.dumps(value)


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    path = tmp_path_factory.mktemp("case") / "small.toml"
    path.write_text(SMALL)
    return path


def test_the_manual_lists_exactly_the_keys():
    listed = {}
    for part in re.split(r"(?m)^#{2,3} ", MANUAL.read_text())[1:]:
        if "\n| key |" in part:
            cells = " ".join(re.findall(r"(?m)^\| (`.*?) \|", part))
            listed[part.partition("\n")[0]] = set(re.findall(r"`(\w+)`", cells))
    assert listed == {name: set(model.model_fields) for name, model in SECTIONS.items()}
    bases = values.Section, schema.Measured, schema.RowsInFile
    models = {model for base in bases for model in base.__subclasses__()}
    assert {schema.Case, *bases[1:], *SECTIONS.values()} == models


@seeded
@given(st.lists(st.sampled_from(WORDS), min_size=1, max_size=4), toml_values)
def test_an_override_round_trips(parts, value):
    assert parse_override(f"{'.'.join(parts)}={as_toml(value)}") == (tuple(parts), value)


@seeded
@given(st.sampled_from(KEYS) | texts, toml_values.map(as_toml) | texts)
def test_any_override_gives_a_case_or_a_message(small, key, value):
    with suppress(gms.InputError):
        solve_arguments(load_case(small, [f"{key}={value}"]))


@seeded
@given(
    st.integers(0, len(SMALL)), st.integers(0, 30), texts.map(str.encode) | st.binary(max_size=4)
)
def test_any_damage_gives_a_case_or_a_message(small, at, cut, inserted):
    damaged = small.with_name("damaged.toml")
    damaged.write_bytes(SMALL[:at].encode() + inserted + SMALL[at + cut :].encode())
    try:
        load_case(damaged)
    except gms.InputError as error:
        assert str(error).startswith(str(damaged))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_a_case_reads_the_same_however_it_is_saved(small, tmp_path, encoding, newline):
    text = "# perméabilité\n" + SMALL.replace("end = ", "end\xa0=\xa0")
    (tmp_path / "SAVED.TOML").write_text(text, encoding, newline=newline)
    assert load_case(tmp_path / "SAVED.TOML").model_dump() == load_case(small).model_dump()


def test_names_are_not_guessed(tmp_path):
    path = tmp_path / "case.toml"
    path.write_bytes(b"# \xff\n" + SMALL.replace("mid", "été à Noël").encode())
    assert load_case(path).probe[0].name == "été à Noël"
    path.write_text(SMALL.replace("mid", "帛兰村江帛兰"), "gbk")
    with pytest.raises(gms.InputError, match="Save it as UTF-8"):
        load_case(path)


@pytest.mark.parametrize(
    ("overrides", "scheme"),
    [
        ([], gms.Split((1, 5))),
        (['time.scheme="euler"'], "euler"),
        (["time.mu=2", "time.scheme=bdf2"], "bdf2"),
        (["time.scheme=corrected"], gms.Corrected((1, 5))),
        (["time.split=[3,3]", "time.sigma=.75"], gms.Split((3, 3), sigma=0.75)),
    ],
)
def test_the_scheme_follows_the_overrides(overrides, scheme):
    assert solve_arguments(load_case("example1", overrides))["scheme"] == scheme


def test_an_override_displaces_what_it_contradicts(tmp_path):
    path = tmp_path / "case.toml"
    text = SMALL.replace("modes = 4", 'tolerance = 0.1\nweight = "kappa"\nsnapshots = "full"')
    path.write_text(text.replace("split = [1, 3]", 'scheme = "euler"'))
    changes = [
        "basis.modes=4",
        "basis.method=transient",
        "time.split=[2,2]",
        "boundary.ymax.flux=1",
    ]
    case = load_case(path, changes)
    assert not {"tolerance", "weight", "snapshots"} & set(basis_arguments(case))
    assert solve_arguments(case)["scheme"] == gms.Split((2, 2))
    assert case.boundary["ymax"].given() == {"flux": 1}
    assert load_case("example1", ["basis.tolerance=0.1"]).basis.modes is None
    assert basis_arguments(load_case("example1", ["basis.method=global"])).get("modes") is None
    assert load_case("example1", ["basis.method=fine"]).time.chosen_scheme() == "auto"
    assert load_case("example1", ["basis={}"]).basis.chosen_method() == "auto"
    assert load_case("example1", ["basis={modes=6}"]).basis.chosen_method() == "transient"
    assert load_case("example1", ["basis.method=transient"]).basis.boundary_nodes
    with pytest.raises(gms.InputError, match="not both"):
        load_case(path, ["basis.modes=4", "basis.tolerance=0.1"])


def test_the_file_gives_the_box_and_paths_follow_the_case(tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data/k.gslib").write_text("3 2 1 10 5 1 100 0 0\n1\nk\n1\n2\n3\n4\n5\n6\n")
    (tmp_path / "case.toml").write_text(r"equation.kappa = { file = 'data\k.gslib' }")
    inputs = read_inputs(load_case(tmp_path / "case.toml"), MPI.COMM_SELF)
    assert (inputs.cells, inputs.size) == ((3, 2), (30, 10))


def test_the_helpers_drive_the_python_api(tmp_path):
    np.save(tmp_path / "k.npy", [[1.0, 3.0], [3.0, 1.0]])
    (tmp_path / "case.toml").write_text("""
        domain = { size = [1, 1], refine = 4 }
        equation = { kappa = { file = "k.npy" }, source = 2 }
        basis = { coarse = [2, 2], modes = 3 }
        time = { end = 0.25, step = 0.1 }
        output = { estimate = false }
    """)
    case = load_case(tmp_path / "case.toml")
    problem = build_problem(case, MPI.COMM_SELF)
    basis = gms.build_basis(problem, **basis_arguments(case))
    solution = gms.solve(problem, basis, **solve_arguments(case))
    assert (basis.settings.end, solution.fine_dofs, solution.steps) == (0.25, 81, 3)
    assert solution.stored[-1] == pytest.approx(0.5, rel=1e-3)
