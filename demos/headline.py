"""The README's picture: solution.png of spe10_layer85.toml, cut to 256 colours.

    python demos/headline.py

It is written to results/headline.png; docs/images/headline.png is a copy.
"""

import subprocess
import sys

from common import DEMOS
from PIL import Image

run = subprocess.run([sys.executable, DEMOS / "run.py", "spe10_layer85"])
if run.returncode:
    sys.exit(run.returncode)

picture = Image.open("results/spe10_layer85/solution.png")
picture.quantize(256, kmeans=3).save("results/headline.png", optimize=True)
print("Wrote results/headline.png")
