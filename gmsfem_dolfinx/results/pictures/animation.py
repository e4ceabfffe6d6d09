"""Animated GIFs. A child process imports this, so it must not need MPI."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import Image

from ..store.atomic import replacing

MOST_ANIMATED = 50


def animated_frames(count: int) -> list[int]:
    return np.unique(np.rint(np.linspace(0, count - 1, MOST_ANIMATED)).astype(int)).tolist()


def save_animation(images: Sequence[Image.Image], path: Path) -> None:
    with replacing(path) as temporary:
        images[0].save(temporary, save_all=True, append_images=images[1:], duration=150, loop=0)
