"""Cell properties from Eclipse decks and include files."""

import math
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np

from ...errors import InputError
from .. import limits
from ..cache import remembered
from ..contents import Contents, Entry, Grid, Request, Shape, find_name
from ..tokens import to_number
from .edits import WHOLE, Box, Step, evaluate, parse_box, steps_for
from .grid import UNIT_OF, counted, grid_of, in_unit_of_deck
from .syntax import CONNECTIONS, EDITS, OTHER_EDITS, PROPERTIES, Keyword, scan

_GEOMETRY = {"DX", "DY", "DZ", "DXV", "DYV", "DZV", "TOPS", "COORD", "ZCORN", "MAPAXES"}
_NOTES = (
    (r"MAPAXES", "MAPAXES is not applied: coordinates are those of the grid."),
    (r"CARFIN|RADFIN4?|REFINE", "Local grid refinements are left out."),
)
# Keywords that would change a simulator's flow, by what they change.
_NOT_APPLIED = {
    "pore volumes": r"MINPV|MINPORV|MINPVV|MULTPV|MULTREGP|PORV",
    "the medium": r"PERM(?:XY|YZ|ZX|XX|YY|ZZ|R|THT)|DUALPORO|DUALPERM|SIGMAV?|THPRES|THPRESFT"
    r"|AQUNUM|AQUCON|AQUANCON|DZNET|COARSEN|MULT(?:R|THT)-?|TRAN(?:R|THT)",
    "the grid": r"RADIAL|SPIDER|DRV?|DTHETAV?|ADDZCORN|EQLZCORN|DEPTHZ?|GDFILE",
}


@dataclass
class _Deck:
    steps: list[Step] = field(default_factory=list)
    seen: set[str] = field(default_factory=set)
    grid: Shape | None = None
    box: Box = WHOLE
    local: bool = False  # inside a local refinement, whose arrays are not the grid's
    unit: str | None = None  # GRIDUNIT
    includes: int = 0
    keywords: int = 0
    connections: Counter[str] = field(default_factory=Counter)


def read(path: Path, request: Request) -> Contents:
    deck = _Deck()
    for keyword, source in _keywords(path, (path.resolve(),), deck):
        if keyword.name in ("END", "SUMMARY", "SCHEDULE"):
            break
        _apply(deck, keyword, f"{source}line {keyword.line}")

    names = list(dict.fromkeys(step.target for step in deck.steps if step.target != "*"))
    if request.name is not None and names:
        names = [find_name(request.name, names)]
    else:
        names = _cell_arrays(names, deck)
    # An array may be set by an edit, such as EQUALS, and never stand as a keyword.
    present = sorted(deck.seen | {step.target for step in deck.steps})
    notes = [note for words, note in _NOTES if any(re.fullmatch(words, k) for k in present)]
    warnings = [
        f"{', '.join(found)} would change {what}, but {'are' if found[1:] else 'is'} not applied."
        for what, words in _NOT_APPLIED.items()
        if (found := [k for k in present if re.fullmatch(words, k) and k not in names])
    ]
    spacing = tuple(_uniform(f"D{axis}", deck.steps) for axis in "XYZ")
    entries = {name: _entry(name, deck, request) for name in names}
    flags, net = (_companion(name, deck, request, warnings) for name in ("ACTNUM", "NTG"))
    flags = _with_pores(flags, entries, deck, request, notes)
    grid = _grid(deck, request, flags)
    contents = Contents(entries, spacing, None, tuple(notes), grid, flags, net, tuple(warnings))
    # An include file alone does not say which units its deck has.
    default = "METRIC" if "RUNSPEC" in deck.seen else None
    return in_unit_of_deck(
        contents, deck.unit, next(filter(deck.seen.__contains__, UNIT_OF), default)
    )


def _with_pores(
    flags: Entry | None, entries: dict[str, Entry], deck: _Deck, request: Request, notes: list[str]
) -> Entry | None:
    """A simulator makes cells with no pore volume inactive."""
    porosity = _companion("PORO", deck, request, notes)
    if porosity is None or (flags and flags.size != porosity.size):
        return flags
    is_active = flags.array().reshape(porosity.dims) != 0 if flags else True
    if not (is_solid := (porosity.array() == 0) & is_active).any():
        return flags
    with suppress(InputError, ValueError):
        # Such cells mostly have no permeability either, which says it all.
        if not any(one.array().reshape(is_solid.shape)[is_solid].any() for one in entries.values()):
            return flags
    notes.append(f"{is_solid.sum():,} cells have PORO = 0, and are inactive.")
    return Entry.of(is_active & ~is_solid)


def _companion(name: str, deck: _Deck, request: Request, warnings: list[str]) -> Entry | None:
    """An array that bears on the others. If it cannot be read, a warning says so."""
    if not any(step.target == name for step in deck.steps):
        return None
    try:
        return Entry.of(_entry(name, deck, request).array())
    except InputError as error:
        warnings.append(f"{name} is not applied: {error}")
        return None


def _grid(deck: _Deck, request: Request, flags: Entry | None) -> Grid:
    given = deck.grid or request.grid
    shape, names = given and (*given, 1)[:3], {step.target for step in deck.steps}

    def array(name: str) -> np.ndarray | None:
        if name == "ACTNUM" and flags and shape and flags.size == math.prod(shape):
            return flags.array().reshape(shape[::-1])
        if name not in names:
            return None
        if shape is None:
            raise InputError(f"there is no DIMENS to size {name}")
        steps = steps_for(name, deck.steps)
        if name in ("COORD", "ZCORN", "DXV", "DYV", "DZV"):
            return evaluate(name, steps, None, steps[0].data.size if steps[0].data else 0)
        try:
            return evaluate(name, steps, shape, math.prod(shape))
        except InputError:
            if name not in _GEOMETRY:
                raise
            # The cells' sizes and tops may be given for the first layer alone.
            return evaluate(name, steps, (*shape[:2], 1), math.prod(shape[:2]))

    try:
        found = grid_of(shape, array, deck.seen | names) if shape and names & _GEOMETRY else Grid()
    except InputError as error:
        found = Grid(flaws=(f"cells of an unknown shape ({str(error).rstrip('.')})",))
    flaws, vertical = [*found.flaws], [*found.vertical_flaws]
    for name in sorted(names):
        if kind := re.fullmatch(r"(MULT|TRAN)([XYZ])-?", name):
            words: tuple[str, ...] = (f"transmissibilities that {name} changes",)
            with suppress(InputError):
                if kind[1] == "MULT":
                    words = counted(array(name) != 1, f"transmissibility multiplier{{s}} in {name}")
            (vertical if kind[2] == "Z" else flaws).extend(words)
    for name, count in deck.connections.items():
        flaws += counted(count, f"change{{s}} of transmissibility in {name}")
    return Grid(found.corners, tuple(flaws), tuple(vertical))


def _keywords(path: Path, chain: tuple[Path, ...], deck: _Deck) -> Iterator[tuple[Keyword, str]]:
    """The keywords of a file and of those it includes, each with its file for messages."""
    source = f"in {path.name}, " if len(chain) > 1 else ""
    with limits.prefixed(source):
        keywords = remembered(scan, path)
    deck.keywords += len(keywords) + sum(len(keyword.records) for keyword in keywords)
    if deck.keywords > limits.MAX_KEYWORDS:
        raise InputError(f"it has more than {limits.MAX_KEYWORDS:,} keywords, the limit.")
    for keyword in keywords:
        if keyword.name == "ENDINC":
            return
        if keyword.name != "INCLUDE":
            yield keyword, source
            continue
        name = str(keyword.records[0][0]).strip()
        where = f"{source}line {keyword.line}: INCLUDE {name!r}"
        # Eclipse looks beside the main deck, even from a nested file.
        places = [folder / name.replace("\\", "/") for folder in (chain[0].parent, path.parent)]
        target = next((place.resolve() for place in places if place.is_file()), None)
        deck.includes += 1
        if target is None:
            raise InputError(f"{where}: there is no file {places[0]}.")
        if target in chain:
            raise InputError(f"{where} makes a cycle: the file includes itself.")
        if len(chain) > limits.MAX_INCLUDE_DEPTH:
            raise InputError(f"{where} is nested past the limit of {limits.MAX_INCLUDE_DEPTH}.")
        if deck.includes > limits.MAX_INCLUDES:
            raise InputError(f"{where} is past the limit of {limits.MAX_INCLUDES} includes.")
        yield from _keywords(target, (*chain, target), deck)


def _apply(deck: _Deck, keyword: Keyword, where: str) -> None:
    name, steps = keyword.name, deck.steps
    first = keyword.records[0] if keyword.records else ()
    deck.seen.add(name)
    if name in ("CARFIN", "RADFIN", "RADFIN4", "REFINE", "ENDFIN"):
        deck.local = name != "ENDFIN"
    elif deck.local:
        return
    elif name in CONNECTIONS:
        deck.connections[name] += keyword.count
    elif name in ("DIMENS", "SPECGRID"):
        grid = tuple(n or 0 for n in parse_box(first[:3], where)[:3])
        if not all(grid) or deck.grid not in (None, grid):
            raise InputError(f"{where}: {name} must give nx, ny and nz, the same throughout.")
        limits.check_count(math.prod(grid), f"{where}: the grid")
        deck.grid = grid
    elif name == "GRIDUNIT":
        deck.unit = (*first, None)[0] or "METRES"
    elif name == "BOX":
        deck.box = parse_box(first, where)
    elif name in ("ENDBOX", "EDIT", "PROPS", "REGIONS", "SOLUTION"):
        deck.box = WHOLE
    elif name in ("IMPORT", "GDFILE"):
        steps.append(Step(name, "*" if name == "IMPORT" else "ACTNUM", where))
    elif name in EDITS:
        box = deck.box
        for record in keyword.records:
            if len(record) < 2 or not record[0] or not record[1]:
                raise InputError(f"{where}: each record of {name} starts with two items.")
            # As in OPM: with no index at all, the box stays; else one left out is the grid's end.
            box = parse_box(record[2:], where) if any(record[2:]) else box
            target, operand = (record[1], record[0]) if name == "COPY" else (record[0], record[1])
            steps.append(Step(name, target, where, box, operand=operand))
    elif name in OTHER_EDITS:
        for record in keyword.records:
            steps.append(Step(name, (*record, None)[OTHER_EDITS[name]] or "*", where))
    elif keyword.body is not None:
        if edited := re.match(r"""\s*['"](\w+) *['"]""", keyword.body[:200]):
            if edited[1].upper() in PROPERTIES:  # an unknown keyword, or a misspelt edit
                steps.append(Step(name, "*", where))
        elif name in PROPERTIES or re.match(r"\s*(?:[-+.\d]|nan)", keyword.body, re.I):
            steps.append(Step("data", name, where, deck.box, data=keyword))


def _cell_arrays(names: list[str], deck: _Deck) -> list[str]:
    """The arrays to offer. A keyword of the user's own counts if it has a value per cell."""

    def sizes(name: str) -> set[int]:
        try:
            return {step.data.size for step in deck.steps if step.data and step.target == name}
        except InputError:
            return set()

    known = [name for name in names if name in PROPERTIES]
    own = [name for name in names if name not in PROPERTIES | _GEOMETRY][:100]
    if not own:
        return known
    cells = {math.prod(deck.grid)} if deck.grid else set().union(*map(sizes, known))
    return known + [name for name in own if sizes(name) & cells] or own


def _entry(name: str, deck: _Deck, request: Request) -> Entry:
    steps = steps_for(name, deck.steps)
    sizes = []
    for step in steps:
        if step.data is not None:
            with limits.prefixed(step.where.rpartition("line")[0]):
                size = step.data.size
            if step.box == WHOLE:
                sizes.append(size)
    if deck.grid is not None:
        size = math.prod(deck.grid)
        return Entry(deck.grid[::-1], partial(evaluate, name, steps, deck.grid, size))
    shape = request.grid
    if not sizes and shape is None:
        raise InputError(f"it has no DIMENS to size {name}. Give shape = [nx, ny, nz].")
    size = sizes[0] if sizes else math.prod(shape or ())
    # With two counts, a box's J and K could be either's; only a plane K = 1 will fit.
    grid = (*shape, 1)[:3] if shape and math.prod(shape) == size else None
    return Entry((size,), partial(evaluate, name, steps, grid, size))


def _uniform(name: str, steps: list[Step]) -> float:
    """The cell width along an axis if there is only one, else NaN."""
    widths: set[float | None] = set()
    for step in steps_for(name, steps) or steps_for(name + "V", steps):
        try:
            values = step.data.runs[0] if step.data else None
        except InputError:
            return math.nan
        if values is not None and values.size:
            widths |= {float(values.min()), float(values.max())}
        elif step.action == "COPY":
            widths.add(next(iter(widths), None))
        else:
            widths.add(to_number(step.operand or "") if step.action == "EQUALS" else None)
    return (widths.pop() or math.nan) if len(widths) == 1 else math.nan
