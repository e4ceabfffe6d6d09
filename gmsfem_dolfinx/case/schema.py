"""The tables of a case file. docs/case-file.md describes every key."""

from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Discriminator, Field, PrivateAttr, Tag, model_validator

from ..basis.methods import METHODS
from ..basis.settings import LOCAL_KEYS
from ..errors import InputError, unknown
from ..expressions.parametric import check_name
from ..problem import conditions, parameters
from ..problem.time.timeline import Timeline, is_date
from ..stepping.schemes import SCHEMES, Corrected, Scheme, Split, scheme_of
from ..stepping.timing import EQUAL_STEPS, Timing
from .values import (
    Count,
    Counts,
    EarlierResult,
    FileField,
    FileName,
    Fraction,
    Initial,
    Kappa,
    Markers,
    Moment,
    Name,
    OnSide,
    Opening,
    Point,
    Positive,
    Scalar,
    Section,
    Source,
    Sources,
    Spatial,
    Tagged,
    Timed,
    Widths,
    parameter_names,
    walk,
)

SPLIT_KEYS = ("mu", "sigma", "coupling", "startup", "allow_unstable")


class Units(Section):
    length: Name | None = None
    u: Name | None = None


class Domain(Section):
    size: Annotated[list[Positive], Field(min_length=2, max_length=3)] | None = None
    spacing: Annotated[list[Widths], Field(min_length=2, max_length=3)] | None = None
    cells: Counts | None = None
    origin: Point | None = None
    refine: Count = 1
    active: Spatial | None = None
    mesh: FileName | None = None
    scale: Positive | None = None
    periodic: str | None = None

    @model_validator(mode="after")
    def _one_shape(self) -> Self:
        box = self.given("refine", "active", "mesh", "scale", "periodic")
        if self.scale and not self.mesh:
            raise InputError("scale is a factor on the lengths of a mesh file, and there is none.")
        if self.size and self.spacing:
            raise InputError("Give either size or spacing, not both.")
        if self.mesh and (box or self.refine > 1):
            raise InputError(f"A mesh is used as it is: leave out {next(iter(box), 'refine')}.")
        if len({len(entries) for entries in box.values()}) > 1:
            raise InputError(f"{' and '.join(box)} must have the same number of entries.")
        return self


class Leakage(Section):
    conductance: Spatial
    level: Source = 0.0


class Equation(Section):
    kappa: Kappa
    storage: Spatial = 1.0
    source: Sources = 0.0
    initial: Initial = 0.0
    monotone: bool | None = None
    leakage: Leakage | None = None


class Side(Section):
    value: OnSide | None = None
    flux: OnSide | None = None
    transfer: Spatial | None = None
    ambient: OnSide | None = None
    where: Spatial | None = None

    @model_validator(mode="after")
    def _one_condition(self) -> Self:
        valid = {"value"}, {"flux"}, {"transfer"}, {"transfer", "ambient"}
        if set(self.given("where")) not in valid:
            raise InputError("A side takes one of value, flux, or transfer with ambient.")
        return self


class Measured(Section):
    """The keys of a probe or a well that give what was measured there."""

    observed: Timed | None = None
    uncertainty: Positive | None = None

    @model_validator(mode="after")
    def _has_data(self) -> Self:
        if self.uncertainty and self.observed is None:
            raise InputError("uncertainty is that of the observed data, and there are none.")
        return self


class Well(Measured):
    name: Name
    at: Point
    to: Point | None = None
    rate: Timed | None = None
    share: Literal["length", "kappa"] = "length"
    radius: Positive | None = None
    skin: Scalar | None = None
    pressure: Timed | None = None
    open: Opening | None = None

    @model_validator(mode="after")
    def _goes_together(self) -> Self:
        conditions.check_well(conditions.Well(**self.given(*Measured.model_fields)))
        return self


class RowsInFile(Section):
    """Stands for as many entries as a table has rows."""

    file: FileName
    decimal: Literal[".", ","] | None = None
    sheet: str | None = None
    nodata: Markers | None = None


class WellTable(RowsInFile):
    """The arguments of `read_wells`."""

    rate: Timed | None = None
    share: Literal["length", "kappa"] | None = None
    radius: Positive | None = None
    skin: Scalar | None = None
    pressure: Timed | None = None
    open: Opening | None = None


class Probe(Measured):
    name: Name
    at: Point | None = None
    where: Spatial | None = None
    material: Tagged | None = None
    side: Tagged | None = None
    take: Literal["mean", "max", "min"] | None = None

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        if len(self.given("name", "take", *Measured.model_fields)) != 1:
            raise InputError("A probe takes one of at, where, material or side.")
        if self.at and self.take:
            raise InputError("take is for a region, and `at` is a point.")
        return self


class ProbeTable(RowsInFile):
    observed: Timed | None = None
    uncertainty: Positive | None = None


def _one_or_table(value: Any) -> str:
    is_table = isinstance(value, RowsInFile) or (isinstance(value, dict) and "file" in value)
    return "<table>" if is_table else "<one>"


Wells = Annotated[
    Annotated[Well, Tag("<one>")] | Annotated[WellTable, Tag("<table>")],
    Discriminator(_one_or_table),
]
Probes = Annotated[
    Annotated[Probe, Tag("<one>")] | Annotated[ProbeTable, Tag("<table>")],
    Discriminator(_one_or_table),
]


class Scenario(Section):
    name: Name
    source: Source | None = None
    initial: Initial | None = None
    rates: dict[str, Timed] = {}
    parameters: dict[str, float] | None = None


class Parameter(Section):
    value: float
    range: Annotated[list[float], Field(min_length=2, max_length=2)] | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_number(cls, data: Any) -> Any:
        return {"value": data} if isinstance(data, int | float) else data

    @model_validator(mode="after")
    def _is_a_range(self) -> Self:
        parameters.Parameter(**self.given())
        return self


_FileNames = Annotated[list[FileName], Field(min_length=1), Tag("<list>")]
_Percent = Annotated[float, Field(ge=0, le=100)]


class Ensemble(Section):
    samples: Annotated[int, Field(ge=1, le=10**6)] | None = None
    seed: Annotated[int, Field(ge=0)] = 0
    table: FileName | None = None
    decimal: Literal[".", ","] | None = None
    sheet: str | None = None
    nodata: Markers | None = None
    files: Annotated[FileName, Tag("<text>")] | _FileNames | None = None
    percentiles: Annotated[list[_Percent], Field(min_length=1)] | None = None

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if len({"samples", "table", "files"} & set(self.given())) != 1:
            raise InputError("An ensemble takes one of samples, table or files.")
        return self


class Basis(Section):
    coarse: Counts | None = None
    method: Literal[*METHODS] | None = None  # type: ignore[valid-type]
    modes: Count | None = None
    tolerance: Fraction | None = None
    end: Moment | None = None
    boundary_nodes: bool = True
    oversampling: float | None = None
    weight: str | None = None
    partition: str | None = None
    snapshots: str | None = None
    orthonormalize: bool | None = None
    file: FileName | None = None

    def chosen_method(self) -> str:
        """With no method named, a key of a local basis asks for "transient"."""
        is_local = not self.model_fields_set.isdisjoint({*LOCAL_KEYS, "end"})
        return self.method or ("transient" if is_local else "auto")

    @model_validator(mode="after")
    def _one_size(self) -> Self:
        if self.modes and self.tolerance:
            raise InputError("Give either modes or a tolerance, not both.")
        return self


class Time(Section):
    start: Moment | None = None
    unit: Literal["second", "minute", "hour", "day", "week", "year"] | None = None
    end: Moment | None = None
    step: Positive | None = None
    growth: float | None = None
    times: list[Moment] | None = None
    scheme: Literal[*SCHEMES, "split"] | None = None  # type: ignore[valid-type]
    split: Annotated[list[Count], Field(min_length=1)] | None = None
    mu: Positive | None = None
    sigma: Positive | None = None
    coupling: str | None = None
    startup: Count | None = None
    allow_unstable: bool | None = None
    tolerance: Fraction = 1e-3
    accurate_from: Moment | None = None
    placement: Literal["auto", "whole", "blocks", "rows"] = "auto"

    def chosen_scheme(self) -> Scheme | str:
        """Keys that the named scheme does not use are ignored."""
        options = {key: value for key, value in self.given().items() if key in SPLIT_KEYS}
        if self.scheme == "split" or (self.scheme is None and (self.split or options)):
            if self.split is None:
                wanted = 'scheme = "split"' if self.scheme else next(iter(options))
                raise InputError(f"{wanted} needs the blocks, as in split = [1, 5].")
            return Split(self.split, **options)
        return Corrected(self.split) if self.scheme == "corrected" else self.scheme or "auto"

    @model_validator(mode="after")
    def _can_step(self) -> Self:
        if self.end is None and self.times is None:
            raise InputError("end is missing. For the steady state, leave out the whole table.")
        self.chosen_scheme()
        return self


class Output(Section):
    flux: bool | None = None
    every: Annotated[int, Field(ge=0, le=10**9)] | None = None
    times: Annotated[list[Moment], Field(min_length=1)] | None = None
    estimate: bool = True
    pictures: bool = True
    checkpoint: bool = True
    checkpoint_seconds: Positive = 300.0
    checkpoint_steps: Count | None = None


class Case(Section):
    """A validated case file. No file that it names has been read."""

    parameters: dict[str, Parameter] | None = None
    units: Units | None = None
    domain: Domain = Field(default_factory=Domain)
    equation: Equation
    boundary: dict[Name, Side] = {}
    well: list[Wells] = []
    probe: list[Probes] = []
    scenario: list[Scenario] = []
    ensemble: Ensemble | None = None
    basis: Basis = Field(default_factory=Basis)
    time: Time | None = None
    output: Output = Field(default_factory=Output)

    _name: str = PrivateAttr("case")
    _folder: Path = PrivateAttr(Path())

    @model_validator(mode="wrap")
    @classmethod
    def _with_its_parameters(cls, data: Any, validated: Callable[[Any], Self]) -> Self:
        given = data.get("parameters") if isinstance(data, dict) else None
        token = parameter_names.set(tuple(given) if isinstance(given, dict) else ())
        try:
            for name in parameter_names.get():
                check_name(name)
            return validated(data)
        finally:
            parameter_names.reset(token)

    @property
    def has_many_media(self) -> bool:
        return bool(self.ensemble or any(one.parameters for one in self.scenario))

    def kappa_file(self) -> str | None:
        """The first file that kappa names, which an ensemble's files replace."""
        files = (one.file for _, one in walk(self.equation.kappa) if isinstance(one, FileField))
        return next(files, None)

    def came_from(self, name: str, folder: Path) -> None:
        """Give the case its name, and the folder that its files are relative to."""
        self._name, self._folder = name, folder

    @property
    def name(self) -> str:
        return self._name

    def path(self, file: str) -> Path:
        """Where a file that the case names is."""
        path = Path.home() / file[2:] if file.startswith("~/") else self._folder / file
        # A case written on Windows.
        return Path(str(path).replace("\\", "/"))

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for table in ("well", "probe", "scenario"):
            names = (one.name for one in getattr(self, table) if not isinstance(one, RowsInFile))
            for name, count in Counter(names).items():
                if count > 1:
                    raise InputError(f"{count} {table}s are named {name!r}.")
        wells = [well.name for well in self.well if isinstance(well, Well)]
        # The names in a table of wells are not known yet.
        for scenario in self.scenario if len(wells) == len(self.well) else ():
            for name in sorted(set(scenario.rates) - set(wells)):
                raise unknown(f"well in scenario {scenario.name!r}:", name, wells)
        if self.time:
            scheme_of(self.time.chosen_scheme(), self.basis.modes)
        self._check_times()
        self._check_samples()
        return self

    def _check_samples(self) -> None:
        known = self.parameters or {}
        for scenario in self.scenario:
            for name in sorted(set(scenario.parameters or ()) - set(known)):
                raise unknown(f"parameter in scenario {scenario.name!r}:", name, known)
        if self.ensemble and self.scenario:
            raise InputError("Give either scenarios or an ensemble, not both.")
        if self.ensemble and self.ensemble.files and not self.kappa_file():
            raise InputError("ensemble.files replace the file of kappa, so kappa must name one.")
        probes = {probe.name for probe in self.probe if isinstance(probe, Probe)}
        for well in self.well:
            if isinstance(well, Well) and well.observed is not None and well.name in probes:
                raise InputError(f"The observed well {well.name!r} needs a name that no probe has.")

    def timing_keys(self) -> dict[str, Any]:
        """The arguments of `solve` that give the time levels, and the saved ones."""
        keys = ("end", "step", "growth", "times", "accurate_from")
        given = {key: getattr(self.time, key) for key in keys} if self.time else {}
        return given | {"every": self.output.every, "output_times": self.output.times}

    def _check_times(self) -> None:
        timing, time = Timing(**self.timing_keys()), self.time
        timing.check_keys()
        if time and timing.is_automatic and scheme_of(time.chosen_scheme()).needs_equal_steps:
            raise InputError(EQUAL_STEPS)
        # The start and the calendar may have to come from a file.
        is_dated = time is None or is_date(time.start) or not any(is_date(v) for _, v in walk(self))
        is_settled = is_dated and not isinstance(self.equation.initial, EarlierResult)
        if time and is_settled:
            timing = timing.on(Timeline.of(time.start, time.unit, None))
            if not timing.is_automatic:
                timing.given_grid()
