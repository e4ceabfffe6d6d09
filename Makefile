# Every target installs first. `make PYTHON=/path/to/python ...` chooses the interpreter.

IN_VENV := PATH="$(CURDIR)/.venv/bin:$$PATH"
# Seconds after which mpirun ends parallel tests that hang.
TEST_TIMEOUT ?= 1200

.PHONY: install demo test test-ranks test-all test-install docs lint paper benchmark

install:
	@bash scripts/install.sh

demo: install
	$(IN_VENV) mpirun -n 2 gmsfem run example1 --compare fine,unsplit --out results/example1 --overwrite

# Open MPI refuses more ranks than cores unless told otherwise; MPICH ignores these.
export OMPI_MCA_rmaps_base_oversubscribe = 1
export PRTE_MCA_rmaps_default_mapping_policy = :oversubscribe
test test-ranks test-all: export MPIEXEC_TIMEOUT = $(TEST_TIMEOUT)

test: install
	$(IN_VENV) python -m pytest -q -n 2 --dist loadfile -m "not slow"
	$(IN_VENV) mpirun -n 2 python -m pytest -q tests/core/test_ranks.py -p no:cacheprovider

test-ranks: install
	$(IN_VENV) mpirun -n 2 python -m pytest -q -m "parallel and not slow" -p no:cacheprovider
	$(IN_VENV) mpirun -n 3 python -m pytest -q tests/core/test_ranks.py -p no:cacheprovider

test-all: test test-ranks
	$(IN_VENV) python -m pytest -q -n 2 --dist loadfile -m "slow and not parallel"
	$(IN_VENV) mpirun -n 2 python -m pytest -q -m "slow and parallel" -p no:cacheprovider

test-install: install
	$(IN_VENV) python -m pytest -q tests/real/installs.py

docs: install
	$(IN_VENV) python docs/build_site.py

lint: install
	$(IN_VENV) python -m ruff check .
	$(IN_VENV) python -m ruff format --check .
	$(IN_VENV) python -m mypy

paper: install
	$(IN_VENV) python demos/paper/reproduce.py

benchmark: install
	rm -f results/benchmarks/overview.json
	$(IN_VENV) python benchmarks/fields.py
	$(IN_VENV) python benchmarks/records.py
	$(IN_VENV) python benchmarks/speed.py --quick
	$(IN_VENV) python benchmarks/many_media.py 10
