"""Run one of the case files here, with its data taken from GMSFEM_DATA.

    mpirun -n 2 python demos/run.py egg [more flags of gmsfem run]

It adds the data's credit to the pictures. With the data in their default place, the rest is

    mpirun -n 2 gmsfem run demos/egg.toml --compare fine --overwrite
"""

import argparse
import re
import sys
import tomllib
from pathlib import Path

from common import COMM, DEMOS, relocated
from PIL import Image, ImageDraw, ImageOps

from gmsfem_dolfinx.cli import main


def add_credit(path, credit):
    picture = ImageOps.expand(Image.open(path).convert("RGB"), (0, 0, 0, 12), "white")
    bottom = picture.width / 2, picture.height - 6
    ImageDraw.Draw(picture).text(bottom, credit, fill="dimgrey", anchor="md", font_size=13)
    picture.save(path)


parser = argparse.ArgumentParser(description=__doc__.splitlines()[0], allow_abbrev=False)
parser.add_argument(
    "name",
    choices=sorted({path.stem for path in DEMOS.glob("*.toml")} - {"fiberform", "korendijk"}),
)
parser.add_argument("--out", type=Path, help="results/NAME by default")
options, flags = parser.parse_known_args()
case, folder = DEMOS / f"{options.name}.toml", options.out or Path("results", options.name)
text = case.read_text(encoding="utf-8")

paths = [f"--set={override}" for override in relocated(tomllib.loads(text))]
status = main(
    ["run", str(case), f"--out={folder}", "--overwrite", "--compare=fine", *paths, *flags]
)
credit = re.search(r"^# (Data: .*(\n# .*)*)", text, re.MULTILINE)
if status == 0 and credit and COMM.rank == 0:
    for picture in (folder / "solution.png", folder / "error.png"):
        if picture.exists():
            add_credit(picture, credit[1].replace("\n#", ""))
sys.exit(status)
