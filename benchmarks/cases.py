"""The benchmark problems as plain data, for the baseline and for gmsfem_dolfinx alike."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from gmsfem_dolfinx.problem.generators import channels, lognormal
from gmsfem_dolfinx.readers import forget, read_field

DATA = Path(os.environ.get("GMSFEM_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))


@dataclass(frozen=True)
class Case:
    """c du/dt − div(κ grad u) = g(t) h(x) + wells. Arrays are indexed [z, y, x]."""

    size: tuple[float, ...]
    #: One array, or one per axis.
    kappa: list[np.ndarray]
    end: float
    steps: int
    storage: np.ndarray | float = 1.0
    g: Callable[[float], float] = lambda t: 1.0
    h: Callable[[np.ndarray], np.ndarray] | float = 0.0
    initial: Callable[[np.ndarray], np.ndarray] | float = 0.0
    #: u = 0 on the boundary, or closed.
    dirichlet: bool = True
    #: (cell in x, cell in y, rate) of vertical wells, which share their rate out by κ.
    wells: tuple[tuple[int, int, float], ...] = ()
    #: Indexed [period, well]: factors on the rates, over equal periods of the run.
    schedule: np.ndarray | None = None
    probes: tuple[tuple[float, ...], ...] = ()
    #: A further source f(x, t) that is no such product.
    moving: Callable[[np.ndarray, float], np.ndarray] | None = None

    @property
    def cells(self) -> tuple[int, ...]:
        return self.kappa[0].shape[::-1]

    @property
    def times(self) -> dict[str, float]:
        return {"end": self.end, "step": self.end / self.steps}

    @property
    def compared_levels(self) -> np.ndarray:
        """Where errors are measured: densely at the start, and just after a well's rate changes."""
        early = np.geomspace(1, self.steps, 10).round()
        later = np.arange(1, 10) * (self.steps // 10) + 1
        return np.unique(np.concatenate([early, later]).astype(int).clip(1, self.steps))


def _sines(dim: int) -> Callable[[np.ndarray], np.ndarray]:
    return lambda x: np.sin(np.pi * x[:dim]).prod(axis=0)


def example1(cells: int = 256) -> Case:
    x = np.pi * (np.arange(cells) + 0.5) / cells
    y = x[:, None]
    kappa = (2 + np.sin(11 * x) * np.sin(13 * y)) / (1.4 + np.cos(12 * x) * np.cos(7 * y))

    def source(x: np.ndarray) -> np.ndarray:
        return np.exp((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2)

    return Case((1, 1), [kappa], 0.25, 250, h=source, initial=_sines(2))


def _like_example3(kappa: np.ndarray, end: float, steps: int) -> Case:
    sines = _sines(kappa.ndim)
    return Case(
        (1,) * kappa.ndim, [kappa], end, steps, 1.0, lambda t: np.sin(np.pi * t) + 1, sines, sines
    )


def channel_field(cells: int = 1024) -> Case:
    return _like_example3(channels((cells, cells), contrast=1e4, seed=0), 0.25, 1000)


def lognormal_field(cells: int = 64, dim: int = 3) -> Case:
    kappa = lognormal((cells,) * dim, contrast=1e4, seed=0)
    return _like_example3(kappa / np.exp(np.log(kappa).mean()), 0.25, 250)


def spe10(layers: int = 85) -> Case:
    """Model 2's five-spot for 20 days, in ft, psi and days: 3 cP, 1e-5 / psi, 5000 bbl a day."""
    shape = (60, 220, 85)
    names = ("kx", "ky", "kz")
    kappa = [read_field(DATA / "spe10/spe_perm.dat.gz", shape=shape, name=n).values for n in names]
    porosity = read_field(DATA / "spe10/spe_phi.dat.gz", shape=shape).values
    forget()
    rate = 5000 * 5.615
    wells = ((30, 110, rate), *((i, j, -rate / 4) for i in (0, 59) for j in (0, 219)))
    return Case(
        (1200, 2200, 2 * layers),
        [0.00633 / 3 * k[:layers] for k in kappa],
        20.0,
        200,
        1e-5 * porosity[:layers],
        dirichlet=False,
        wells=wells,
    )


def many_wells(cells: int = 512, wells: int = 100, steps: int = 2000, rates: int = 200) -> Case:
    """A closed field whose wells each have a schedule of so many rates."""
    random, kappa = np.random.default_rng(0), lognormal_field(cells, 2).kappa
    places = random.integers(cells // 20, cells - cells // 20, (wells, 2)).tolist()
    return Case(
        (1, 1),
        kappa,
        0.25,
        steps,
        dirichlet=False,
        wells=tuple((i, j, (-1.0) ** k) for k, (i, j) in enumerate(places)),
        schedule=random.uniform(0, 2, (min(rates, steps), wells)),
        probes=tuple(map(tuple, random.uniform(0.1, 0.9, (10, 2)))),
    )


def zone_labels(cells: int) -> np.ndarray:
    """5 × 5 square zones."""
    along = np.arange(cells) * 5 // cells
    return 5 * along[:, None] + along


def zones(cells: int = 512, factors: tuple[float, ...] = (1.0,) * 25, periods: int = 1) -> Case:
    """Ten wells in a medium whose zones have these factors. Each changes its rate every period."""
    case = many_wells(cells, wells=10, steps=200)
    kappa = case.kappa[0] * np.take(factors, zone_labels(cells))
    schedule = np.random.default_rng(1).uniform(0, 2, (periods, 10)) if periods > 1 else None
    return replace(case, kappa=[kappa], schedule=schedule)


def moving_source(cells: int = 512) -> Case:
    def source(x: np.ndarray, t: float) -> np.ndarray:
        return np.exp(-((x[0] - 0.1 - 0.8 * t) ** 2 + (x[1] - 0.5) ** 2) / 0.0008)

    kappa = 0.01 * channels((cells, cells), contrast=1e4, seed=0)
    return Case((1, 1), [kappa], 1.0, 2000, moving=source)


CASES = {
    "example1": example1,
    "channels": channel_field,
    "lognormal": lognormal_field,
    "spe10": spe10,
    "wells": many_wells,
    "thousand": lambda cells=1024: many_wells(cells, min(cells, 1000), 1200, 120),
    "moving": moving_source,
    "zones": zones,
}


def scenario_data(count: int) -> list[dict]:
    """Seeded variants of Example 1: a moved source, a well's rate, and an initial state each."""
    random = np.random.default_rng(0)

    def bump(height: float) -> Callable[[np.ndarray], np.ndarray]:
        (a, b), width = random.uniform(0.3, 0.7, 2), random.uniform(0.02, 0.05)
        return lambda x: height * np.exp(-((x[0] - a) ** 2 + (x[1] - b) ** 2) / width)

    return [
        {"source": bump(5), "initial": bump(1), "rate": random.uniform(0.1, 0.5)}
        for _ in range(count)
    ]
