"""The command and Python are one engine."""

import json
import signal

import numpy as np
import pytest
from command_tools import assert_same_run, finish, frames, gmsfem, history, sets, start, summary
from mpi4py import MPI

import gmsfem_dolfinx as gms
from gmsfem_dolfinx.case import build_problem, load_case

CALL = "import json, sys, gmsfem_dolfinx as gms; gms.run_case(**json.loads(sys.argv[1]))"
OUTPUTS = "output.pictures=true", "output.estimate=true"


def run_case(folder, ranks, **arguments):
    text = json.dumps({"case": "small.toml"} | arguments)
    return finish(start(folder, text, program=("-c", CALL), ranks=ranks))


def flat(tree, key=""):
    if not isinstance(tree, dict):
        return {key: tree}
    parts = (flat(value, f"{key}.{name}") for name, value in tree.items() if name != "seconds")
    return {name: value for part in parts for name, value in part.items()}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ranks", "method"),
    [(1, "gmsfem"), (2, "gmsfem"), (1, "fine"), (2, "global")],
)
def test_run_case_and_the_command_write_the_same_and_resume_each_other(here, ranks, method):
    whole = [*OUTPUTS, f"basis.method={method}", *["time.scheme=bdf2"] * (method == "global")]
    part = [*whole, "time.end=0.125"]
    # Both get a new process, since the last digits depend on what a process has solved before.
    words = "--out", "a", *sets(*part), "--compare", "fine"
    finish(start(here, "run", "small.toml", *words, ranks=ranks))
    run_case(here, ranks, out="b", overrides=part, compare="fine")

    def assert_equal_files():
        names = {path.name for path in (here / "a").iterdir()}
        assert names == {path.name for path in (here / "b").iterdir()} and len(names) == 8
        # On several ranks, MUMPS adds up in an order that changes from run to run.
        for name in ("solution.xdmf", *["history.csv", "solution.png", "error.png"] * (ranks == 1)):
            assert (here / "a" / name).read_bytes() == (here / "b" / name).read_bytes()
        assert_same_run(here / "a", here / "b", tolerance=1e-9 * (ranks > 1))
        first, second = (flat(summary(here / name)) for name in "ab")
        assert list(first) == list(second)
        for key, value in first.items():
            is_rounded = ranks > 1 and isinstance(value, float)
            assert second[key] == (pytest.approx(value, abs=1e-7) if is_rounded else value), key

    assert_equal_files()
    run_case(here, ranks, out="a", overrides=whole, compare=["fine"], resume=True)
    words = "--out", "b", *sets(*whole), "--compare", "fine", "--resume"
    finish(start(here, "run", "small.toml", *words, ranks=ranks))
    assert_equal_files()
    assert summary(here / "a")["first_step"] == 12 and history(here / "a")["time"][-1] == 0.2


def test_a_solution_writes_the_commands_files(here, small_run):
    case = load_case(here / "small.toml")
    problem = build_problem(case, MPI.COMM_WORLD)
    basis = gms.build_basis(problem, (3, 2), 4, method="gmsfem")
    solution = gms.solve(problem, basis, end=0.2, step=0.01, scheme=gms.Split((1, 3)))
    solution.write(here / "mine", every=5)
    assert_same_run(here / "mine", small_run)
    assert summary(here / "mine")["final"] == summary(small_run)["final"]
    assert set(summary(here / "mine")) == {*summary(small_run), "estimate"}
    assert "solution.gif" in gmsfem(here, "plot", "mine")
    with pytest.raises(gms.InputError, match="Add overwrite=True to replace them, or choose"):
        solution.write(here / "mine")
    solution.write(here / "mine", every=0, overwrite=True)
    assert not (here / "mine/solution.h5").exists() and (here / "mine/error.png").exists()


def test_a_resumed_solution_has_the_fields_from_before_the_resume(here, earlier, small_run):
    seen = []
    solution = gms.run_case(
        here / "small.toml", earlier, overrides="time.end=0.3", resume=True,
        callback=lambda t, u: seen.append(t),
    )  # fmt: skip
    assert seen == pytest.approx([0.25, 0.3]) and solution.folder == earlier
    assert np.sort(solution.at(0.1).x.array) == pytest.approx(np.sort(frames(small_run)[10][:]))


def test_results_load_with_their_scenarios(here):
    scenarios = 'scenario=[{name="a/b"},{name="<wet>",source=5}]'
    solutions = gms.run_case(here / "small.toml", here / "out", overrides=[scenarios])
    results = gms.load_result(here / "out")
    assert list(results) == list(solutions) == ["a/b", "<wet>"]
    for name, result in results.items():
        assert result.probes["mid"].tolist() == solutions[name].probes["mid"].tolist()
        assert np.sort(result.u.x.array) == pytest.approx(np.sort(solutions[name].u.x.array))
        assert result.summary["scenario"] == name and "425 fine" in repr(result)
    with pytest.raises(gms.InputError, match=r"nearest of its `saved_times` is 0\.05"):
        results["a/b"].at(0.06)
    with pytest.raises(gms.InputError, match="which has all"):
        gms.load_result(results["a/b"].folder)
    with pytest.raises(gms.InputError, match="holds no results"):
        gms.load_result(here)


def test_results_of_the_first_release_load(data_dir):
    result = gms.load_result(data_dir.parent / "released/0b57fb8/result")
    assert result.probes["mid"][-1] == result.summary["final"]["probes"]["mid"]
    x = result.u.function_space.tabulate_dof_coordinates()
    [middle] = result.u.x.array[abs(x - [1, 0.5, 0]).sum(axis=1) < 1e-9]
    assert middle == pytest.approx(result.probes["mid"][-1]) and "split 1+3" in repr(result)


def test_advice_in_python_names_arguments_and_ctrl_c_stays_an_interrupt(here, earlier):
    with pytest.raises(gms.InputError, match="overwrite=True to replace them or resume=True"):
        gms.run_case(here / "small.toml", earlier)
    with pytest.raises(KeyboardInterrupt, match=r"at step 5 of 20\. Add resume=True"):
        gms.run_case(
            here / "small.toml", here / "new",
            callback=lambda t, u: t and signal.raise_signal(signal.SIGINT),
        )  # fmt: skip
    gms.run_case(here / "small.toml", here / "new", resume=True)
    assert_same_run(here / "new", earlier)
