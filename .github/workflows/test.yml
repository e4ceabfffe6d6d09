name: Test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

env:
  # The hosted runners show a network card that UCX cannot use.
  UCX_TLS: self,sm,tcp

jobs:
  wheel:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        python: ["3.12", "3.13"]
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - run: sudo bash scripts/system-packages.sh
      - run: make test-all
      - run: make lint
      - run: make demo

  conda:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    defaults:
      run:
        shell: bash -el {0}
    steps:
      - uses: actions/checkout@v4
      - uses: mamba-org/setup-micromamba@v2
        with:
          environment-file: environment.yml
      - run: sudo bash scripts/system-packages.sh
      - run: make test-all

  docker:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - run: docker build -f docker/Dockerfile -t gmsfem .
      - run: docker run --rm --shm-size=1g gmsfem mpirun -n 2 gmsfem run example1 --out example1
      - run: docker run --rm --shm-size=1g -v "$PWD:/data" gmsfem make test
