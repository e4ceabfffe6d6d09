import numpy as np
import pytest
from scipy import ndimage

from gmsfem_dolfinx.errors import InputError
from gmsfem_dolfinx.problem.generators import GENERATORS, channels, inclusions, lognormal

each_generator = pytest.mark.parametrize("generate", GENERATORS.values(), ids=GENERATORS)


@each_generator
@pytest.mark.parametrize("cells", [(50, 31), (20, 13, 9)])
@pytest.mark.parametrize("contrast", [1, 7.3, 10_000, 1e8])
def test_layout_and_exact_range(generate, cells, contrast):
    field = generate(cells, contrast)
    assert (field.shape, field.dtype) == (cells[::-1], np.float64)
    assert (field.min(), field.max()) == (1, contrast)


@each_generator
def test_the_seed_decides_the_field(generate):
    assert np.array_equal(generate((64, 64), seed=3), generate([64, 64], seed=3))
    assert not np.array_equal(generate((64, 64), seed=3), generate((64, 64), seed=4))


@each_generator
def test_same_medium_on_a_finer_grid(generate):
    coarse = np.log(generate((256, 256)))
    averaged = np.log(generate((1024, 1024))).reshape(256, 4, 256, 4).mean(axis=(1, 3))
    assert np.corrcoef(coarse.ravel(), averaged.ravel())[0, 1] > 0.93


@pytest.mark.parametrize("cells", [(256, 256), (12, 300), (3, 3), (40, 30, 20), (8, 90, 90)])
@pytest.mark.parametrize("width", [1e-6, 0.01, 0.5])
def test_a_channel_is_face_connected_and_off_the_boundary(cells, width):
    for seed in range(5):
        inside = channels(cells, seed=seed, count=1, width=width) > 1
        assert ndimage.label(inside)[1] == 1
        assert inside[(slice(1, -1),) * len(cells)].sum() == inside.sum()


@pytest.mark.parametrize("cells", [(256, 256), (96, 96, 96)])
def test_channels_are_long_thin_and_bent(cells):
    labels, count = ndimage.label(channels(cells, count=4, width=0.02) > 1)
    assert count == 4
    for box in ndimage.find_objects(labels):
        *across, along = ((side.stop - side.start) / cells[0] for side in box)
        assert along > 0.5 and all(0.03 < extent < 0.16 for extent in across)
        section = np.mean(labels[box] > 0) * np.prod(across)
        assert section == pytest.approx(0.02 if len(cells) == 2 else np.pi * 1e-4, rel=0.25)


@pytest.mark.parametrize(("cells", "volume"), [((300, 200), np.pi), ((80, 60, 70), 4 / 3 * np.pi)])
def test_inclusions_have_their_count_and_radius(cells, volume):
    inside = inclusions(cells, count=25, radius=0.04) > 1
    assert ndimage.label(inside)[1] == 25
    assert inside.mean() == pytest.approx(25 * volume * 0.04 ** len(cells), rel=0.3)


def test_lognormal_has_its_correlation_along_each_axis():
    field = np.log(lognormal((800, 500), correlation=(0.02, 0.008)))
    along_x = np.corrcoef(field[:, 16:].ravel(), field[:, :-16].ravel())[0, 1]
    along_y = np.corrcoef(field[4:].ravel(), field[:-4].ravel())[0, 1]
    assert [along_x, along_y] == pytest.approx([np.exp(-1)] * 2, abs=0.05)


@pytest.mark.parametrize("correlation", [1e-300, 0.013, 1])
def test_lognormal_at_extreme_correlations(correlation):
    field = lognormal((33, 20, 1), correlation=correlation)
    assert len(np.unique(field)) == field.size


@pytest.mark.parametrize(
    ("generate", "arguments", "message"),
    [
        (channels, {"cells": 64}, "cells must be"),
        (channels, {"cells": (64, 2)}, "3 or more cells"),
        (channels, {"count": 0}, "count must be"),
        (channels, {"count": 10**9}, "count must be"),
        (channels, {"width": 3}, "fraction of the domain"),
        (inclusions, {"cells": (64, 6.5)}, "whole number"),
        (inclusions, {"radius": 1}, "No background"),
        (inclusions, {"seed": -1}, "seed must be"),
        (lognormal, {"cells": (1, 1)}, "more than one cell"),
        (lognormal, {"contrast": 0.1}, "contrast must be"),
        (lognormal, {"contrast": float("nan")}, "contrast must be"),
        (lognormal, {"contrast": "1e4"}, "contrast must be"),
        (lognormal, {"correlation": [0.1] * 3}, "one length or 2"),
    ],
)
def test_bad_arguments(generate, arguments, message):
    with pytest.raises(InputError, match=message):
        generate(**{"cells": (16, 16)} | arguments)
