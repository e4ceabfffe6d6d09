"""A seeded family of aquifer models of field size, in metres and days."""

from dataclasses import dataclass

from mpi4py import MPI  # isort: skip

import numpy as np

import gmsfem_dolfinx as gms

MEDIA = ("lognormal", "channels", "inclusions", "zones", "faults")
WELLS = ("plain", "radius", "switching")
_LAYERS, _THICKNESS, _MONTH = 3, 60.0, 30.0


@dataclass(frozen=True)
class FieldModel:
    seed: int
    cells: tuple[int, ...]
    medium: str
    wells: int
    kind: str
    #: The days between two changes of rate, and those of the run.
    period: float
    end: float
    #: None if the run is given no step.
    step: float | None

    @classmethod
    def drawn(cls, seed: int) -> "FieldModel":
        random = np.random.default_rng([seed, 0])
        count, wells = np.exp(random.uniform(np.log([5e4, 3]), np.log([3e5, 300.5])))
        layers, aspect = (_LAYERS,) * (random.random() < 0.25), random.uniform(1, 1.6)
        across = np.sqrt(count / np.prod(layers) / aspect)
        cells = round(across * aspect), round(across), *layers
        is_daily, steps = random.random() < 0.35, int(random.integers(1000, 2500))
        period = 1.0 if is_daily else _MONTH
        step = 1.0 if is_daily else float(random.choice([1, 2, 3]))
        end = period * round(steps * step / period)
        if is_daily and seed % 4 == 3:
            end = 365.0 * random.integers(1, 4)
        kinds = MEDIA[seed % len(MEDIA)], int(wells), WELLS[seed % len(WELLS)]
        return cls(seed, cells, *kinds, period, end, None if seed % 4 == 3 else step)

    def __str__(self) -> str:
        rates = "daily" if self.period == 1 else "monthly"
        steps = f"{self.end / self.step:.0f} steps" if self.step else "no step"
        cells = "×".join(map(str, self.cells))
        return f"{cells} {self.medium}, {self.wells} {self.kind} wells, {rates}, {steps}"

    def _transmissivity(self, random: np.random.Generator) -> np.ndarray:
        """Of one layer, indexed [y, x]. Its geometric mean is 1."""
        cells, contrast = self.cells[:2], 10 ** random.uniform(2, 4)
        places = np.indices(cells[::-1]) / np.reshape(cells[::-1], (2, 1, 1))
        if self.medium == "zones":
            distances = np.linalg.norm(places - random.random((20, 2, 1, 1)), axis=1)
            values = (contrast ** random.random(20))[distances.argmin(axis=0)]
        elif self.medium == "faults":
            values = gms.lognormal(cells, 10, int(random.integers(10**6)))
            for angle, offset in random.uniform([0, -0.3], [np.pi, 0.3], (4, 2)):
                across = np.tensordot([np.cos(angle), np.sin(angle)], places - 0.5, 1) - offset
                values[abs(across) < 1.5 / min(cells)] = values.max() / contrast
        else:
            values = getattr(gms, self.medium)(cells, contrast, int(random.integers(10**6)))
        return values / np.exp(np.log(values).mean())

    def problem(self, comm: MPI.Comm = MPI.COMM_WORLD) -> gms.Problem:
        random, is_layered = np.random.default_rng([self.seed, 1]), len(self.cells) == 3
        size = np.multiply(self.cells[:2], random.uniform(20, 50))
        mean, storage = 10 ** random.uniform(1.5, 2.7), 10 ** random.uniform(-2.7, -1.3)
        kappa, depth = mean * self._transmissivity(random), _THICKNESS if is_layered else 1.0
        if is_layered:
            # Two aquifers, and a tight layer between them.
            kappa = np.array([kappa, 1e-3 * kappa, mean * self._transmissivity(random)]) / depth
        starts = np.arange(0, self.end, self.period)

        def record(scale: float) -> gms.Table:
            """It is 0 at the start, so that the steady state is that before pumping."""
            seasons = 1 + 0.5 * np.sin(2 * np.pi * (starts / 365 + random.random()))
            values = scale * seasons * random.uniform(0, 2, len(starts))
            return gms.Table([-1, *starts], [0, *values], "step")

        def place() -> tuple[float, ...]:
            return *(random.uniform(0.05, 0.95, 2) * size), *[0.1 * depth] * is_layered

        def well(number: int) -> gms.Well:
            at, more = place(), {"radius": None if self.kind == "plain" else 0.15}
            more |= {"to": (*at[:2], 0.3 * depth)} if is_layered else {}
            if self.kind != "switching" or number % 3:
                return gms.Well(f"W{number}", at, record(-mean * random.uniform(0.5, 3)), **more)
            months = np.arange(0, self.end, _MONTH)
            is_open = (months / 365 + random.random()) % 1 < random.uniform(0.3, 0.7)
            gate = gms.Table([-1, *months], [0, *is_open], "step")
            return gms.Well(f"W{number}", at, pressure=90.0, open=gate, **more)

        rain, bed = record(2e-4 / depth), mean / size[0] ** 2 * 10 ** random.uniform(3, 4.5) / depth
        river = f"abs(x / {size[0]} - 0.7 - 0.1 * sin(9 * y / {size[1]})) < {2 / self.cells[0]}"
        return gms.Problem(
            gms.box_mesh(comm, (*size, *[depth] * is_layered), self.cells),
            kappa,
            storage=storage / depth,
            source=gms.Table(rain.times, [2e-4 / depth, *rain.values[1:]], "step"),
            initial="steady",
            boundary={"xmin": gms.Dirichlet(120.0), "river": gms.Robin(bed, 100.0, where=river)},
            wells=[*map(well, range(self.wells))],
            probes={f"P{k}": place() for k in range(8)},
        )
