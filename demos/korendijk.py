"""Fit an aquifer's two constants to the pumping test at Oude Korendijk.

Aim: find the conductivity k and the specific storage Ss with which

    b Ss du/dt − div(b k grad u) = −Q δ(well)

best matches the heads that were measured 30 m and 90 m from the well. b is the aquifer's thickness.
A fit of Theis's formula to the same data gives k = 66.09 m/d and Ss = 2.54e-5 /m.

    python demos/korendijk.py

This runs `gmsfem fit` on korendijk.toml, with its data taken from GMSFEM_DATA.
"""

import sys
import tomllib

from common import DEMOS, relocated

from gmsfem_dolfinx.cli import main

case = DEMOS / "korendijk.toml"
paths = [f"--set={one}" for one in relocated(tomllib.loads(case.read_text(encoding="utf-8")))]
sys.exit(main(["fit", str(case), "--out=results/korendijk", "--overwrite", *paths, *sys.argv[1:]]))
