"""TIFF files. One library decodes every codec, so that a file's tags always mean the same."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ..limits import check_count

SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
# A pixel's size, tie points, a map, and GDAL's metadata and marker for no data.
_GEO_TAGS = (33550, 33922, 34264, 42112, 42113)
# By the Orientation tag: whether rows and columns trade places, and which are then reversed.
_ORIENTATIONS = {
    2: (False, (2,)),
    3: (False, (1, 2)),
    4: (False, (1,)),
    5: (True, ()),
    6: (True, (2,)),
    7: (True, (1, 2)),
    8: (True, (1,)),
}


def is_georeferenced(path: Path) -> bool:
    import tifffile

    with suppress(Exception), _errors_raised(), tifffile.TiffFile(path) as file:
        has_tags = any(code in file.pages.first.tags for code in _GEO_TAGS)
        return has_tags or path.with_name(f"{path.name}.aux.xml").exists()
    return False  # the reader of pictures will say what is wrong


@contextmanager
def _errors_raised() -> Iterator[None]:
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


def read_pages(path: Path, as_colours: bool, notes: list[str]) -> list[Any]:
    """Grey pages as arrays [page, row, column], and each page in colour as a Pillow image."""
    import tifffile

    with _errors_raised(), tifffile.TiffFile(path) as file:
        series = [part for part in file.series if not part.keyframe.subfiletype & 0b101]
        check_count(sum(math.prod(part.shape) for part in series), "the picture")
        return [page for part in series for page in _pages(part, as_colours, notes)]


def _pages(part: Any, as_colours: bool, notes: list[str]) -> list[Any]:
    from PIL import Image
    from tifffile import PHOTOMETRIC

    page, samples = part.keyframe, part.keyframe.samplesperpixel
    if samples > 1 and (page.bitspersample != 8 or page.planarconfig != 1 or samples > 4):
        raise InputError(
            "it is saved as colour planes. Save it as grey pages (in tifffile, "
            'photometric="minisblack").'
        )
    if sum(n > 1 for n in part.shape[: -2 - (samples > 1)]) > 1 or "C" in part.axes:
        raise InputError(f"it has the axes {part.axes}; save one channel at one time.")
    stack = part.asarray().reshape(-1, page.imagelength, page.imagewidth, samples)
    is_swapped, backwards = _ORIENTATIONS.get(page.tags.valueof("Orientation"), (False, ()))
    stack = np.flip(stack.swapaxes(1, 2) if is_swapped else stack, backwards)
    if samples > 1:
        mode = "CMYK" if page.photometric == PHOTOMETRIC.SEPARATED else None
        return [Image.fromarray(np.ascontiguousarray(one), mode) for one in stack]

    stack, is_inverted = stack[..., 0], page.photometric == PHOTOMETRIC.MINISWHITE
    if page.photometric == PHOTOMETRIC.PALETTE and (as_colours or page.bitspersample < 8):
        images = [Image.fromarray(one.astype(np.uint8)) for one in stack]
        for image in images:
            image.putpalette((page.colormap.T[:256] >> 8).astype(np.uint8).tobytes())
        return images
    if page.bitspersample < 8:  # such pixels are shades, with black at 0 and white at 255
        stack = stack.astype(np.uint8) * np.uint8(255 // (2**page.bitspersample - 1))
        stack = 255 - stack if is_inverted else stack
    elif page.photometric == PHOTOMETRIC.PALETTE:
        notes.append("The labels are the indices of the picture's palette.")
    elif is_inverted:
        notes.append("The TIFF shows 0 as white; its stored numbers are used.")
    return [*map(Image.fromarray, stack)] if as_colours else [stack]
