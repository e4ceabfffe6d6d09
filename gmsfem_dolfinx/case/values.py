"""The kinds of value in a case file: numbers, names, expressions, fields and time tables."""

import re
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from datetime import date, datetime
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    model_validator,
)

from ..errors import InputError, unknown
from ..expressions.parser import parse
from ..problem.conditions import Table
from ..problem.earlier import STEADY
from ..problem.time.timeline import SECONDS_IN

#: Those of the case that is being validated, which its expressions may use.
parameter_names: ContextVar[tuple[str, ...]] = ContextVar("parameter_names", default=())


class Section(BaseModel):
    """A TOML table with known keys. No value is converted from another type."""

    model_config = ConfigDict(strict=True, allow_inf_nan=False, frozen=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        for key in data if isinstance(data, dict) else ():
            if key not in cls.model_fields:
                raise unknown("key", key, cls.model_fields)
        return data

    def given(self, *without: str) -> dict[str, Any]:
        """The keys that have a value."""
        return {key: value for key, value in self if value is not None and key not in without}


def walk(value: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    """Everything inside a section, with its dotted key. Lists count from 1."""
    yield key, value
    if isinstance(value, list):
        value = {str(number): entry for number, entry in enumerate(value, 1)}
    if isinstance(value, Section | dict):
        for name, entry in dict(value).items():
            yield from walk(entry, f"{key}.{name}" if key else name)


def _parsed(text: str) -> str:
    if re.fullmatch(r"[^()]*\.[A-Za-z]\w+", text):
        raise InputError(
            f'{text!r} is not an expression. To read a file, write {{ file = "..." }}.'
        )
    parse(text, parameter_names.get())
    return text


def _plain(text: str) -> str:
    if not text.strip() or re.search(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]", text):
        raise InputError(f"{text!r} is empty or holds a control character.")
    return text


Formula = Annotated[str, AfterValidator(_parsed)]
Name = Annotated[str, Field(max_length=200), AfterValidator(_plain)]
FileName = Annotated[str, Field(max_length=4000), AfterValidator(_plain)]
Positive = Annotated[float, Field(gt=0)]
Fraction = Annotated[float, Field(gt=0, lt=1)]
Count = Annotated[int, Field(ge=1, le=10**9)]
Point = Annotated[list[float], Field(min_length=2, max_length=3)]
Counts = Annotated[list[Count], Field(min_length=2, max_length=3)]
_Marker = Annotated[float, Field(allow_inf_nan=True)]
Markers = Annotated[_Marker, Tag("<number>")] | Annotated[list[_Marker], Tag("<list>")]


class FileField(Section):
    """The arguments of `read_field`."""

    file: FileName
    name: str | None = None
    shape: Counts | None = None
    layer: Count | None = None
    values: "dict[str, Scalar] | None" = None
    threshold: float | None = None
    scale: "Spatial | None" = None
    floor: float | None = None
    axes: str | None = None
    flip: Annotated[str, Tag("<text>")] | Annotated[list[str], Tag("<list>")] | None = None
    dtype: str | None = None
    format: str | None = None
    decimal: Literal[".", ","] | None = None
    nodata: Markers | None = None
    fill: float | None = None
    transform: Literal["exp", "exp10", "none"] | None = None

    @model_validator(mode="after")
    def _keeps_its_order(self) -> Self:
        if self.floor is not None and not isinstance(self.scale, float | None):
            raise InputError("floor acts after scale, so with it scale must be a plain number.")
        return self

    def formulas(self) -> dict[float, str] | None:
        """If a label's value is an expression: those of all labels, which are numbered from 1."""
        if not any(isinstance(value, str) for value in (self.values or {}).values()):
            return None
        form = {"exp": "exp({})", "exp10": "10**({})"}.get(self.transform or "", "({})")
        form += f" * {self.scale!r}" * isinstance(self.scale, float)
        form = form if self.floor is None else f"max({form}, {self.floor!r})"
        found = [form.format(value) for value in (self.values or {}).values()]
        return dict(enumerate(["0", *found, repr(self.fill or 0.0)]))

    def reading_keys(self) -> dict[str, Any]:
        """The arguments of `read_field`. What uses parameters or other fields is left for later."""
        if self.formulas() is None:
            return self.given("file", *["scale"] * (not isinstance(self.scale, float)))
        numbers = {label: k + 1.0 for k, label in enumerate(self.values or ())}
        fill = None if self.fill is None else len(numbers) + 1.0
        labelled = {"values": numbers, "fill": fill, "transform": "none"}
        return self.given("file", "scale", "floor") | labelled


_GENERATOR_KEYS = {
    "channels": ("count", "width"),
    "inclusions": ("count", "radius"),
    "lognormal": ("correlation",),
}


class GeneratedField(Section):
    generate: Literal["channels", "inclusions", "lognormal"]
    contrast: Annotated[float, Field(ge=1)] = 1e4
    seed: Annotated[int, Field(ge=0)] = 0
    cells: Counts | None = None
    count: Count | None = None
    width: Positive | None = None
    radius: Positive | None = None
    correlation: Annotated[float, Tag("<number>")] | Annotated[Point, Tag("<list>")] | None = None
    scale: "Spatial | None" = None

    @model_validator(mode="after")
    def _own_keys(self) -> Self:
        valid = ("generate", "contrast", "seed", "cells", "scale", *_GENERATOR_KEYS[self.generate])
        for key in self.given(*valid):
            raise unknown(f"key of {self.generate}", key, valid)
        return self


def _kind(value: Any) -> str:
    """Which member of a union a value is meant as, so that only its complaint is shown."""
    if isinstance(value, Section):
        value = value.given()
    if not isinstance(value, dict):
        kinds: dict[type, str] = {str: "<text>", list: "<list>"}
        return kinds.get(type(value), "<number>")
    if "generate" in value:
        return "<generated>"
    return "<inline>" if "file" not in value and {"values", "times"} & set(value) else "<file>"


def _one_of(wanted: str, kind: Callable[[Any], str | None] = _kind) -> Discriminator:
    return Discriminator(kind, custom_error_type="kind", custom_error_message=f"must be {wanted}")


_Scalar = Annotated[float, Tag("<number>")] | Annotated[Formula, Tag("<text>")]
Scalar = Annotated[_Scalar, _one_of("a number or an expression")]


class MaterialField(Section):
    """A value for each material tag, or physical name, of a mesh file."""

    values: dict[str, Scalar]


_Spatial = (
    _Scalar
    | Annotated[FileField, Tag("<file>")]
    | Annotated[GeneratedField, Tag("<generated>")]
    | Annotated[MaterialField, Tag("<inline>")]
)
Spatial = Annotated[_Spatial, _one_of('a number, an expression or a table like { file = "..." }')]
_PER_AXIS = Field(min_length=2, max_length=3)
_Row = Annotated[
    _Spatial | Annotated[list[Spatial], _PER_AXIS, Tag("<list>")],
    _one_of("a field, or a row of them"),
]
Kappa = Annotated[
    _Spatial | Annotated[list[_Row], _PER_AXIS, Tag("<list>")],
    _one_of("a field, one per axis, or the rows of a tensor"),
]
Widths = Annotated[
    Annotated[Positive, Tag("<number>")]
    | Annotated[list[Positive], Field(min_length=1), Tag("<list>")],
    _one_of("a width, or a list of them"),
]


def _from_iso(value: Any) -> Any:
    """A date in quotes is one too."""
    if isinstance(value, str) and re.match(r"\d{4}-\d\d-\d\d", value):
        return datetime.fromisoformat(value)
    return value


def _kind_of_moment(value: Any) -> str | None:
    kinds = {float: "<number>", int: "<number>", date: "<date>", datetime: "<datetime>"}
    return kinds.get(type(value))


Moment = Annotated[
    Annotated[float, Tag("<number>")]
    | Annotated[date, Tag("<date>")]
    | Annotated[datetime, Tag("<datetime>")],
    _one_of("a number or a date such as 2021-01-31", _kind_of_moment),
    BeforeValidator(_from_iso),
]


class FileTable(Section):
    file: FileName
    sheet: str | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    name: Annotated[str, Tag("<text>")] | Annotated[int, Tag("<number>")] | None = None
    time: Annotated[str, Tag("<text>")] | Annotated[int, Tag("<number>")] | None = None
    decimal: Literal[".", ","] | None = None
    interpolation: Literal["linear", "step"] = "linear"
    scale: Scalar | None = None
    of: str | None = None
    nodata: Markers | None = None
    unit: Literal[*SECONDS_IN, "date"] | None = None  # type: ignore[valid-type]
    stamped: Literal["start", "end"] | None = None

    @model_validator(mode="after")
    def _has_periods(self) -> Self:
        if self.stamped and self.interpolation != "step":
            raise InputError(
                'stamped is for values that hold over a period: set interpolation = "step".'
            )
        return self

    def __repr_args__(self) -> Any:
        # Stored checkpoints hold a hash of this text, from before the last keys were added.
        newer = "of", "nodata", "unit", "stamped"
        return [(key, value) for key, value in self if value is not None or key not in newer]


class InlineTable(Section):
    times: list[Moment]
    values: list[float]
    interpolation: Literal["linear", "step"] = "linear"

    @model_validator(mode="after")
    def _is_a_table(self) -> Self:
        Table(**self.given())
        return self


def _from_pairs(value: Any) -> Any:
    if isinstance(value, list) and all(isinstance(row, list) and len(row) == 2 for row in value):
        return {"times": [row[0] for row in value], "values": [row[1] for row in value]}
    return value


_Timed = _Scalar | Annotated[FileTable, Tag("<file>")] | Annotated[InlineTable, Tag("<inline>")]
Timed = Annotated[
    _Timed, _one_of("a number, an expression or a time table"), BeforeValidator(_from_pairs)
]
Opening = Annotated[Timed, BeforeValidator(lambda v: float(v) if isinstance(v, bool) else v)]


class Product(Section):
    """A field times a function of time."""

    field: Spatial
    table: Timed = 1.0


def _kind_on_side(value: Any) -> str:
    return "<product>" if _kind_of_source(value) == "<product>" else _kind(value)


OnSide = Annotated[
    _Timed | Annotated[Product, Tag("<product>")],
    _one_of("a number, an expression, a time table or { field = ... }", _kind_on_side),
    BeforeValidator(_from_pairs),
]


def _kind_of_source(value: Any) -> str:
    given = value.given() if isinstance(value, Section) else value
    keys = set(given) if isinstance(given, dict) else set()
    if keys & {"field", "table"}:
        return "<product>"
    if "times" in keys:
        return "<table>"
    is_table_file = keys & (set(FileTable.model_fields) - set(FileField.model_fields))
    return "<table_file>" if is_table_file else _kind(value)


Source = Annotated[
    _Spatial
    | Annotated[Product, Tag("<product>")]
    | Annotated[InlineTable, Tag("<table>")]
    | Annotated[FileTable, Tag("<table_file>")],
    _one_of("a field, a time table, or { field = ..., table = ... }", _kind_of_source),
    BeforeValidator(_from_pairs),
]


Tagged = Annotated[Name, Tag("<text>")] | Annotated[int, Tag("<number>")]


class Total(Section):
    """A source that is spread evenly over a region, or else over the whole domain."""

    total: Timed
    where: Spatial | None = None
    material: Tagged | None = None

    @model_validator(mode="after")
    def _one_region(self) -> Self:
        if self.where is not None and self.material is not None:
            raise InputError("Give either where or material, not both.")
        return self


def _kind_of_sources(value: Any) -> str:
    if isinstance(value, list):
        return "<one>" if all(isinstance(row, list) for row in value) else "<list>"
    return (
        "<total>"
        if isinstance(value, Total) or (isinstance(value, dict) and "total" in value)
        else "<one>"
    )


_Total = Annotated[Total, Tag("<total>")]
_Summand = Annotated[
    _Total | Annotated[Product, Tag("<one>")],
    _one_of("{ total = ... } or { field = ... }", _kind_of_sources),
]
Sources = Annotated[
    Annotated[Source, Tag("<one>")] | _Total | Annotated[list[_Summand], Tag("<list>")],
    Discriminator(_kind_of_sources),
]


class EarlierResult(Section):
    """A field that another run has saved."""

    result: FileName
    time: Moment | None = None
    scenario: str | None = None


def _kind_of_initial(value: Any) -> str:
    if isinstance(value, EarlierResult) or (isinstance(value, dict) and "result" in value):
        return "<result>"
    return "<steady>" if value == STEADY else _kind(value)


Initial = Annotated[
    _Spatial | Annotated[EarlierResult, Tag("<result>")] | Annotated[str, Tag("<steady>")],
    _one_of('a field, "steady" or { result = "..." }', _kind_of_initial),
]
