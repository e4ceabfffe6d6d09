import ast
import importlib.metadata
import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).resolve().parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
DOCKERFILE = ROOT / "docker" / "Dockerfile"
STACK_MODULES = {"basix", "dolfinx", "ffcx", "mpi4py", "petsc4py", "slepc4py", "ufl"}


def read_yaml(name):
    return yaml.safe_load((ROOT / name).read_text())


def test_pip_conda_and_docker_install_the_same():
    [wheel] = PROJECT["optional-dependencies"]["wheel"]
    version = re.fullmatch(r"dolfinx-solver-real==(.+)\.\*", wheel)[1]
    stack = {
        f"fenics-dolfinx={version}",
        "mpi4py",
        "mpich",
        "petsc=*=real*",
        "petsc4py",
        "slepc4py",
    }
    tools = {"python" + PROJECT["requires-python"], "pip", "make", "c-compiler"}
    formats = PROJECT["optional-dependencies"]["formats"]
    *conda, by_pip = read_yaml("environment.yml")["dependencies"]
    assert {*conda, *by_pip["pip"]} == stack | tools | {*PROJECT["dependencies"], *formats}

    # The image has no list of its own: it takes pyproject.toml's, without the wheel.
    dockerfile = DOCKERFILE.read_text()
    assert re.search(rf"^FROM \S+/dolfinx:v{re.escape(version)}\.\d+$", dockerfile, re.MULTILINE)
    assert re.findall("pip install (.*)", dockerfile) == ['--no-cache-dir ".[formats]"']


def test_constraints_pin_every_requirement():
    lines = (ROOT / "constraints.txt").read_text().splitlines()
    pins = dict(line.split("==") for line in lines if not line.startswith("#"))
    pins = {canonicalize_name(name): version for name, version in pins.items()}
    extras = PROJECT["optional-dependencies"]
    for requirement in map(Requirement, sum(extras.values(), PROJECT["dependencies"])):
        assert pins[canonicalize_name(requirement.name)] in requirement.specifier


def test_every_import_is_declared():
    modules = set()
    for path in (ROOT / "gmsfem_dolfinx").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                modules |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and node.level == 0:
                modules.add(node.module.partition(".")[0])
    modules -= sys.stdlib_module_names | STACK_MODULES | {"gmsfem_dolfinx"}
    declared = {canonicalize_name(Requirement(line).name) for line in PROJECT["dependencies"]}
    # conda-forge's vtk does not record which modules it has.
    providers = {"vtkmodules": ["vtk"]} | dict(importlib.metadata.packages_distributions())
    undeclared = {
        module
        for module in modules
        if declared.isdisjoint(map(canonicalize_name, providers.get(module, [module])))
    }
    assert not undeclared


def test_dockerfile_passes_hadolint():
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    hadolint = shutil.which("hadolint", path=path) or pytest.skip("hadolint is not installed")
    result = subprocess.run([hadolint, DOCKERFILE], capture_output=True, text=True, timeout=60)
    assert result.returncode == 0, result.stdout


def test_workflow_tests_every_route_with_targets_that_exist():
    jobs = read_yaml(".github/workflows/test.yml")["jobs"]
    targets = set(re.findall(r"^(\w+):", (ROOT / "Makefile").read_text(), re.MULTILINE))
    assert set(jobs) == {"wheel", "conda", "docker"}
    for job in jobs.values():
        commands = "\n".join(step.get("run", "") for step in job["steps"])
        assert {"test"} <= set(re.findall(r"make (\w+)", commands)) <= targets


def test_citation_describes_this_release():
    citation = read_yaml("CITATION.cff")
    for key, name in [("title", "name"), ("version", "version"), ("license", "license")]:
        assert citation[key] == PROJECT[name]


@pytest.fixture
def checkout(tmp_path):
    shutil.copytree(ROOT / "scripts", tmp_path / "scripts")
    for name in ("pyproject.toml", "constraints.txt"):
        shutil.copy(ROOT / name, tmp_path)
    return tmp_path


def install_without_python(checkout):
    return subprocess.run(
        ["bash", checkout / "scripts" / "install.sh"],
        env=os.environ | {"PYTHON": "false"},
        capture_output=True,
        text=True,
        timeout=60,
    )


def test_without_a_python_the_other_routes_are_named(checkout):
    result = install_without_python(checkout)
    assert result.returncode == 1
    assert "conda env create" in result.stderr and "docker build" in result.stderr
    assert not (checkout / ".venv").exists()


def test_a_users_own_venv_is_never_cleared(checkout):
    (checkout / ".venv").mkdir()
    (checkout / ".venv" / "mine").touch()
    assert "Remove it" in install_without_python(checkout).stderr
    assert (checkout / ".venv" / "mine").exists()


def install_on_this_python(checkout, modules):
    """With some `modules` planted in that Python's environment, and no packages to fetch."""
    for name, code in modules.items():
        (checkout / "site" / name).mkdir(parents=True)
        (checkout / "site" / name / "__init__.py").write_text(code)
    more = {"PYTHON": sys.executable, "PYTHONPATH": str(checkout / "site"), "PIP_NO_INDEX": "1"}
    script = checkout / "scripts" / "install.sh"
    return subprocess.run(
        ["bash", script], env=os.environ | more, capture_output=True, text=True, timeout=120
    )


def test_a_dolfinx_whose_mpi_aborts_is_not_replaced_by_the_wheel(checkout):
    aborts = "import os; print('PMI_Init failed', flush=True); os._exit(15)"
    result = install_on_this_python(checkout, {"mpi4py": aborts})
    assert result.returncode == 1 and "PMI_Init failed" in result.stderr
    assert not (checkout / ".venv").exists()


@pytest.mark.slow
def test_a_copy_in_the_base_environment_does_not_hide_the_checkout(checkout):
    (checkout / "gmsfem_dolfinx").mkdir()
    (checkout / "gmsfem_dolfinx/__init__.py").write_text("print('checkout')")
    install_on_this_python(checkout, {"gmsfem_dolfinx": "print('copy')"})
    command = [checkout / ".venv/bin/python", "-I", "-c", "import gmsfem_dolfinx"]
    assert subprocess.check_output(command, text=True).strip() == "checkout"


def test_the_slurm_job_names_its_mpi_and_ends_when_a_rank_dies():
    [launch] = re.findall(r"^srun .*", (ROOT / "docs/examples/job.slurm").read_text(), re.M)
    assert {"--mpi=pmi2", "--kill-on-bad-exit=1", "--resume"} <= set(launch.split())
