"""Pictures, multi-page TIFFs and folders of slices. The first row is the high-y end."""

import logging
import math
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from .compressed import first_bytes
from .contents import Contents, Entry, Request
from .limits import check_count, library

SUFFIXES = (".png", ".tif", ".tiff", ".bmp", ".jpg", ".jpeg", ".pgm", ".pbm")
TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_PILLOW_FORMATS = ("PNG", "TIFF", "BMP", "JPEG", "PPM")


def read(path: Path, request: Request) -> Contents:
    notes: list[str] = []
    stack = _folder(path, request, notes) if path.is_dir() else _pages(path, request, notes)
    upright = stack[:, ::-1]
    entry = Entry.of(upright[0] if len(upright) == 1 else upright)
    return Contents({"": entry}, notes=tuple(dict.fromkeys(notes)))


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
        try:
            slices.append(_pages(file, request, notes))
        except InputError as error:
            raise InputError(f"{file.name}: {error}") from None
        check_count(slices[-1].size * len(files), "the stack")
    notes.append(f"{len(files)} slices are stacked, from {files[0].name} to {files[-1].name}.")
    return _stacked(slices)


def _stacked(slices: list[np.ndarray]) -> np.ndarray:
    for number, page in enumerate(slices, 1):
        if page.shape[1:] != slices[0].shape[1:]:
            raise InputError(f"slice {number} differs in size from the first.")
    return np.concatenate(slices)


def _pages(path: Path, request: Request, notes: list[str]) -> np.ndarray:
    """The pages of one file, as [page, row, column]."""
    with library("a picture"), warnings.catch_warnings(action="ignore"):
        is_tiff = first_bytes(path, 4) in TIFF_SIGNATURES
        pages = _grey_tiff(path, notes) if is_tiff else None
        return _with_pillow(path, request, notes) if pages is None else pages


@contextmanager
def _tiff_errors_raised() -> Iterator[None]:
    """tifffile only logs a broken chain of pages, and returns those before the break."""
    records: list[logging.LogRecord] = []
    keep, logger = records.append, logging.getLogger("tifffile")
    logger.addFilter(keep)  # type: ignore[arg-type]
    try:
        yield
    finally:
        logger.removeFilter(keep)  # type: ignore[arg-type]
    for record in records:
        if record.levelno >= logging.ERROR:
            raise ValueError(record.getMessage())


def _grey_tiff(path: Path, notes: list[str]) -> np.ndarray | None:
    """None leaves the file to Pillow: colours, and codecs that tifffile lacks, such as LZW."""
    import tifffile

    with _tiff_errors_raised(), tifffile.TiffFile(path) as file:
        series = file.series
        check_count(sum(math.prod(part.shape) for part in series), "the picture")
        page = series[0].keyframe
        if any(part.keyframe.samplesperpixel > 1 for part in series):
            if page.bitspersample != 8 or page.planarconfig != 1:
                raise InputError(
                    "it is saved as colour planes. Save it as grey pages "
                    '(in tifffile, photometric="minisblack").'
                )
            return None
        if page.bitspersample < 8 or page.compression not in tifffile.TIFF.DECOMPRESSORS:
            return None
        if sum(n > 1 for n in series[0].shape[:-2]) > 1 or "C" in series[0].axes:
            raise InputError(f"it has the axes {series[0].axes}; save one channel at one time.")
        if page.photometric == tifffile.PHOTOMETRIC.MINISWHITE:
            notes.append("The TIFF shows 0 as white; its stored numbers are used.")
        return _stacked([part.asarray().reshape(-1, *part.shape[-2:]) for part in series])


def _with_pillow(path: Path, request: Request, notes: list[str]) -> np.ndarray:
    from PIL import Image, ImageSequence

    try:
        image = Image.open(path, formats=_PILLOW_FORMATS)
    except Image.DecompressionBombError:
        limit = 2 * (Image.MAX_IMAGE_PIXELS or 0)
        raise InputError(f"the picture is above the limit of {limit:,} pixels.") from None
    with image:
        check_count(image.width * image.height * getattr(image, "n_frames", 1), "the picture")
        frames = ImageSequence.Iterator(image)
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
