"""Bad input ends soon, in little memory, with one message, and with earlier results untouched."""

import gzip
import resource

import numpy as np
import pytest
from command_tools import SMALL, contents, gmsfem, sets

LIMITS = {"limits": {resource.RLIMIT_AS: 2 * 10**9}, "status": 2}


def field(path, bad):
    values = np.ones((16, 24))
    values[3, 5] = bad
    np.save(path, values)


FILES = {
    "negative.npy": lambda path: field(path, -1),
    "nan.npy": lambda path: field(path, np.nan),
    "turned.npy": lambda path: np.save(path, np.ones((24, 16))),
    "solid.npy": lambda path: np.save(path, np.ones((3, 16, 24))),
    "pickle.npy": lambda path: np.save(path, np.array([[{}]], object)),
    "two.npz": lambda path: np.savez(path, a=np.ones((16, 24)), b=np.ones((16, 24))),
    "short.txt": lambda path: path.write_text("1 2 3 4 5"),
    "repeat.inc": lambda path: path.write_text("PERMX\n99999999999*1 /"),
    "cycle.inc": lambda path: path.write_text("INCLUDE\n'cycle.inc' /"),
    "bomb.txt.gz": lambda path: path.write_bytes(gzip.compress(b"1 " * 2**22) * 400),
    "back.csv": lambda path: path.write_text("0,1\n2,1\n1,1\n"),
    "notes.txt": lambda path: path.write_text("not a basis"),
}


def kappa(name):
    return f'equation.kappa={{file="{name}"}}'


BAD_KEYS = {
    "basis.mods=3": "Did you mean 'modes'",
    "tiem.end=1": "Did you mean 'time'",
    "time.scheme=eulr": "Did you mean 'euler'",
    "time.split=[2,3]": "adds up to 5",
    "time.split=[3,": "not a TOML value",
    "time.step=0": "time.step must be above 0",
    "time.end=nan": "time.end must be finite",
    "time.step=1e-12": "the limit is",
    "time.step": "KEY=VALUE",
    "domain.cells=[24,16,4]": "same number of entries",
    "domain.cells=[24.5,16]": "whole number",
    "domain.cells=[1000000,1000000]": "of memory",
    "domain.refine=200": "of memory",
    "boundary.zmax.value=0": "Unknown side 'zmax'",
    "boundary.xmin={value=1,flux=1}": "one of value, flux",
    "equation.source=__import__('os').getcwd()": "equation.source: In the expression",
    "equation.source=" + "-" * 5000 + "x": "may nest",
    "equation.source=9**9**9**9": "finite",
    "equation.kappa=perm.npy": "To read a file",
    "equation.kappa=0": "No cell is active",
    "equation.kappa={values={1=2}}": "needs domain.mesh",
    'equation.kappa={generate="channels",radius=0.1}': "key of channels 'radius'",
    'equation.kappa={generate="lognormal",cells=[90000,90000]}': "of memory",
    "probe.mid.at=[9,9]": "Probe 'mid'",
    "well.W.rate=[[1,0],[0,0]]": "must increase",
    'well.W.rate={file="back.csv"}': "line 3",
    'scenario=[{name="a",rates={V=1}}]': "'V'",
    "basis.coarse=[50,2]": "finer than",
    "basis.file=notes.txt": "not a stored basis",
    "basis.file=out/solution.h5": "its own solution.h5",
    kappa("none.npy"): "no such file",
    kappa("negative.npy"): "kappa is -1 in cell (x, y) = (5, 3)",
    kappa("nan.npy"): "kappa is nan in cell (x, y) = (5, 3)",
    kappa("turned.npy"): "axes",
    kappa("solid.npy"): "layer",
    kappa("pickle.npy"): "pickle",
    kappa("two.npz"): "`name`",
    kappa("short.txt"): "5 values",
    kappa("repeat.inc"): "limit",
    kappa("cycle.inc"): "cycle.inc",
    kappa("bomb.txt.gz"): "expands",
}
BAD_CASES = {
    "": "equation is missing",
    SMALL.replace("0.01", "0,01"): "decimals with a point",
    SMALL.replace("[[well]]", "[well]"): "double brackets",
    "a = " + "[" * 50_000: "nested too deeply",
    "a" + ".a" * 500_000 + " = 1": "nested too deeply",
    SMALL.replace("every = 5", "every = 1").replace("end = 0.2", "end = 9000"): "output.every",
}
BAD_ARGUMENTS = {
    "run exampel1": "Did you mean 'example1'",
    "run small.toml --compare finer": "Did you mean 'fine'",
    "run small.toml --resum": "--resum",
    "run small.toml --out small.toml/out": "Not a directory",
    "plot nowhere": "no results",
}
ON_THREE_RANKS = ["basis.mods=3", kappa("none.npy"), kappa("nan.npy"), "basis.file=notes.txt"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("override", "ranks"),
    [*((one, 1) for one in BAD_KEYS), *((one, 3) for one in ON_THREE_RANKS)],
    ids=lambda value: str(value)[:40],
)
def test_a_bad_value(here, earlier, override, ranks):
    for name, write in FILES.items():
        if name in override:
            write(here / name)
    before = contents(here)
    arguments = "run", "small.toml", "--out", "out", "--overwrite", *sets(override)
    printed = gmsfem(here, *arguments, ranks=ranks, timeout=10 if ranks == 1 else 30, **LIMITS)
    assert BAD_KEYS[override] in printed
    assert contents(here) == before


@pytest.mark.slow
@pytest.mark.parametrize(("text", "cause"), BAD_CASES.items(), ids=BAD_CASES.values())
def test_a_bad_case_file(tmp_path, text, cause):
    (tmp_path / "bad.toml").write_text(text)
    assert cause in gmsfem(tmp_path, "run", "bad.toml", timeout=10, **LIMITS)
    assert not (tmp_path / "results").exists()


@pytest.mark.parametrize(("arguments", "cause"), BAD_ARGUMENTS.items())
def test_bad_arguments(here, arguments, cause):
    assert cause in gmsfem(here, *arguments.split(), timeout=10, **LIMITS)


@pytest.mark.parametrize("options", ["-fine_pc_type nope", "-basis_eps_type nope"])
def test_bad_petsc_options(here, earlier, options):
    before = contents(here)
    arguments = "run", "small.toml", "--out", "out", "--overwrite", "--petsc", options
    assert "nope" in gmsfem(here, *arguments, timeout=10, **LIMITS)
    assert contents(here) == before


def test_a_missing_file_is_refused_before_dolfinx_loads(here):
    code = "import sys, gmsfem_dolfinx.cli as c; s = c.main(); print(*sys.modules); sys.exit(s)"
    arguments = "run", "small.toml", *sets(kappa("none.npy"))
    modules = gmsfem(here, *arguments, program=("-c", code), status=2).split()
    assert "pydantic" in modules and "dolfinx" not in modules
