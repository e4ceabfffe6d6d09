"""The README's picture: solution.png of spe10_layer85.toml, credited and made small.

    python demos/headline.py

It is written to results/headline.png; docs/images/headline.png is a copy.
"""

import subprocess
import sys

from common import DEMOS
from PIL import Image, ImageDraw

run = subprocess.run([sys.executable, DEMOS / "run.py", "spe10_layer85"])
if run.returncode:
    sys.exit(run.returncode)

picture = Image.open("results/spe10_layer85/solution.png").convert("RGB")
ImageDraw.Draw(picture).text(
    (picture.width / 2, picture.height - 6),
    "Data: SPE10 model 2, M. A. Christie and M. J. Blunt",
    fill="dimgrey",
    anchor="md",
    font_size=13,
)
picture.quantize(256, kmeans=3).save("results/headline.png", optimize=True)
print("Wrote results/headline.png")
