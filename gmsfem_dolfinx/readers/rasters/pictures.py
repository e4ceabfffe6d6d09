"""Pictures, multi-page TIFFs and folders of slices. The first row is the high-y end."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ..compressed import first_bytes
from ..contents import Contents, Entry, Request
from ..limits import check_count, prefixed, quiet_library
from ..places import by_affine_map, upright
from ..text import text_of
from ..tokens import to_number
from . import tiff
from .georeference import on_map, system_beside

SUFFIXES = (".png", ".tif", ".tiff", ".bmp", ".jpg", ".jpeg", ".pgm", ".pbm")
_PILLOW_FORMATS = ("PNG", "BMP", "JPEG", "PPM")


def read(path: Path, request: Request) -> Contents:
    notes: list[str] = []
    stack = _folder(path, request, notes) if path.is_dir() else pages_of(path, request, notes)
    entry = Entry.of(stack[0] if len(stack) == 1 else stack, backwards=(1,))
    contents = Contents({"": entry}, notes=tuple(dict.fromkeys(notes)))
    if len(stack) == 1 and (world := _world_file(path)):
        numbers = [to_number(word) for word in text_of(world).split()]
        if len(numbers) != 6 or None in numbers:
            raise InputError(f"its world file {world.name} does not hold six numbers.")
        *columns, centre = np.array(numbers, float).reshape(3, 2)
        steps = np.column_stack(columns)
        contents = by_affine_map(contents, centre - steps.sum(axis=1) / 2, steps)
        contents = on_map(contents, system_beside(path))
    return upright(contents)


def _world_file(path: Path) -> Path | None:
    """The file that puts a picture on a map, such as k.pgw beside k.png."""
    kind = path.suffix.lower()
    suffixes = (f"{kind[:2]}{kind[-1:]}w", f"{kind}w", ".wld") if path.is_file() and kind else ()
    files = [path.with_suffix(case(one)) for one in suffixes for case in (str.lower, str.upper)]
    return next((file for file in files if file.is_file()), None)


def _folder(path: Path, request: Request, notes: list[str]) -> np.ndarray:
    def natural(file: Path) -> list[Any]:
        parts = re.split("([0-9]+)", file.name.lower())
        return [int(part) if i % 2 else part for i, part in enumerate(parts)]

    files = [f for f in path.iterdir() if f.suffix.lower() in SUFFIXES and f.name[0] != "."]
    files.sort(key=natural)
    if not files:
        raise InputError("this is a folder, and it holds no pictures to stack.")
    slices: list[np.ndarray] = []
    for file in files:
        if natural(file)[::2] != natural(files[0])[::2]:
            raise InputError(f"{files[0].name} and {file.name} are not named as one series.")
        with prefixed(f"{file.name}: "):
            slices.append(pages_of(file, request, notes))
        check_count(slices[-1].size * len(files), "the stack")
    notes.append(f"{len(files)} slices are stacked, from {files[0].name} to {files[-1].name}.")
    return _stacked(slices)


def _stacked(slices: list[np.ndarray]) -> np.ndarray:
    for number, page in enumerate(slices, 1):
        if page.shape[1:] != slices[0].shape[1:]:
            raise InputError(f"slice {number} differs in size from the first.")
    return np.concatenate(slices)


def pages_of(path: Path, request: Request, notes: list[str]) -> np.ndarray:
    """The pages of one file as a viewer shows them, indexed [page, row, column]."""
    with quiet_library("a picture"):
        if first_bytes(path, 4) not in tiff.SIGNATURES:
            return _with_pillow(path, request, notes)
        parts = tiff.read_pages(path, request.colours, notes)
        layers = [
            p if isinstance(p, np.ndarray) else _levels(p, request, notes)[None] for p in parts
        ]
        return _stacked(layers)


def _with_pillow(path: Path, request: Request, notes: list[str]) -> np.ndarray:
    from PIL import Image, ImageOps, ImageSequence

    try:
        image = Image.open(path, formats=_PILLOW_FORMATS)
    except Image.DecompressionBombError:
        limit = 2 * (Image.MAX_IMAGE_PIXELS or 0)
        raise InputError(f"the picture is above the limit of {limit:,} pixels.") from None
    with image:
        check_count(image.width * image.height * getattr(image, "n_frames", 1), "the picture")
        frames = map(ImageOps.exif_transpose, ImageSequence.Iterator(image))
        return _stacked([_levels(frame, request, notes)[None] for frame in frames])


def _levels(image: Any, request: Request, notes: list[str]) -> np.ndarray:
    """One number per pixel: its grey level, palette index or colour."""
    if not request.colours and (image.mode in ("L", "F") or image.mode.startswith("I")):
        return np.asarray(image)
    if not request.colours and image.mode == "1":
        return np.asarray(image.convert("L"))
    pixels = np.asarray(image.convert("RGBA"))
    if pixels[..., 3].min() < 255:
        raise InputError("the picture has transparent pixels. Save it on a plain background.")
    red, green, blue = (pixels[..., i] for i in range(3))
    if request.colours:
        return red.astype(np.uint32) << 16 | green.astype(np.uint32) << 8 | blue
    if np.array_equal(red, green) and np.array_equal(red, blue):
        return red.copy()
    if request.threshold:
        notes.append("The colours are turned to grey for the threshold.")
        return np.asarray(image.convert("L"))
    if image.mode == "P":
        notes.append("The labels are the indices of the picture's palette.")
        return np.asarray(image)
    raise InputError(
        "the picture is in colour. Set `threshold`, or map its colours as in "
        f'values = {{ "#{bytes(pixels[0, 0, :3]).hex()}" = 1.0, ... }}.'
    )
