"""One asymmetric field with holes, at a place on a map, for every format to write and read."""

import numpy as np

#: Indexed [y, x] from the south-west, in steps that single precision and packing keep exactly.
FIELD = np.ma.MaskedArray(np.random.default_rng(1).integers(1, 4000, (5, 7)) / 4, False)
FIELD[4, :2] = FIELD[1, 5] = np.ma.masked
SPACING, ORIGIN = (25.0, 10.0), (500_000.0, 4_100_000.0)
X, Y = (ORIGIN[a] + SPACING[a] * (np.arange(FIELD.shape[1 - a]) + 0.5) for a in (0, 1))


def assert_same(found, values=FIELD, spacing=SPACING, origin=ORIGIN):
    np.testing.assert_array_equal(np.ma.getmaskarray(found.values), np.ma.getmaskarray(values))
    np.testing.assert_allclose(np.ma.filled(found.values, 0), np.ma.filled(values, 0), 1e-12)
    assert (found.spacing, found.origin) == (spacing, origin)
