"""Build the manual as a site: `python docs/build_site.py [FOLDER]`. Any warning is an error.

The Markdown pages are used as they are. A page for each demo and one for the API are added.
"""

import ast
import json
import re
import shutil
import sys
import tempfile
from pathlib import Path

from mpi4py import MPI  # isort: skip  # noqa: F401

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.util.docutils import docutils_namespace

import gmsfem_dolfinx as gms

ROOT = Path(__file__).resolve().parents[1]
#: Each demo's files, and its picture.
DEMOS = {
    "nafems_t3": (["nafems_t3.toml"], "nafems_t3"),
    "theis": (["theis.py"], "theis"),
    "korendijk": (["korendijk.py", "korendijk.toml"], "korendijk"),
    "egg": (["egg.py", "egg.toml"], "egg"),
    "spe10": (["spe10.py"], "spe10"),
    "spe10_layer85": (["spe10_layer85.toml"], "headline"),
    "spe11a": (["spe11a.toml"], "spe11a"),
    "fractures": (["fractures.toml"], "fractures"),
    "fiberform": (["fiberform.py", "fiberform.toml"], "fiberform"),
}
CONTENTS = {
    "Begin": "docs/install docs/tutorial docs/tutorials/reservoir docs/tutorials/pumping-test "
    "docs/tutorials/well-field docs/tutorials/composite docs/tutorials/chip "
    "docs/recipes demos/README",
    "State a problem": "docs/time docs/wells docs/geometry docs/expressions docs/file-formats",
    "Solve it many times": "docs/many-media docs/fitting docs/stored-bases docs/cluster",
    "Look up": "docs/case-file docs/command docs/api docs/reference docs/warnings",
    "Judge it": "docs/accuracy docs/performance docs/validation docs/limits",
    "Understand it": "docs/method docs/reproduction docs/architecture CONTRIBUTING",
}
SETTINGS = {
    "project": "gmsfem-dolfinx",
    "html_title": "gmsfem-dolfinx",
    "html_theme": "furo",
    "html_show_copyright": False,
    "html_math_renderer": "mathml",
    "root_doc": "README",
    "extensions": ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", __name__],
    "myst_enable_extensions": ["dollarmath"],
    "myst_heading_anchors": 3,
    "autodoc_member_order": "bysource",
    "autodoc_typehints": "none",
    "default_role": "literal",
}


def setup(app: Sphinx) -> None:
    """Equations become MathML, which browsers typeset with no script and no network."""

    def visit(translator, node: nodes.Element) -> None:
        display = "block" if isinstance(node, nodes.math_block) else "inline"
        translator.body.append(convert(node.astext(), display=display))
        raise nodes.SkipNode

    app.add_html_math_renderer("mathml", (visit, None), (visit, None))


def contents(pages: list[str], caption: str = "") -> str:
    options = [":hidden:", *[f":caption: {caption}"] * bool(caption)]
    return "\n".join(["", "```{toctree}", *options, "", *pages, "```", ""])


def demo_page(files: list[str], picture: str) -> str:
    """The first file's opening words, its picture, and the code."""
    text = (ROOT / "demos" / files[0]).read_text(encoding="utf-8")
    if files[0].endswith(".py"):
        opening = ast.get_docstring(ast.parse(text))
    else:
        opening = re.sub(r"(?m)^# ?", "", re.match(r"(#.*\n)*", text)[0])
    title, _, words = opening.partition("\n")
    parts = [f"# {title.rstrip('.')}", words, f"![The result](../docs/images/{picture}.png)"]
    for name in files:
        code = (ROOT / "demos" / name).read_text(encoding="utf-8")
        code = re.sub(r'(?s)\A""".*?"""\s*', "", code)
        parts += [f"## {name}", f"```{'python' if name.endswith('.py') else 'toml'}\n{code}```"]
    return "\n\n".join(parts)


def notebook_page(path: Path) -> str:
    cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    forms = {"markdown": "{}", "code": "```python\n{}\n```"}
    parts = [forms[cell["cell_type"]].format("".join(cell["source"])) for cell in cells]
    return "\n\n".join([*parts, f"![The result](../docs/images/{path.stem}.png)"])


def reference_page() -> str:
    lines = ["API reference", "=============", "", "From the docstrings of ``gmsfem_dolfinx``.", ""]
    for name in gms.__all__:
        is_class = isinstance(getattr(gms, name), type)
        lines += [f".. auto{'class' if is_class else 'function'}:: gmsfem_dolfinx.{name}"]
        lines += ["   :members:"] * is_class + [""]
    return "\n".join(lines)


def gather(source: Path) -> None:
    for folder in ("docs", "demos"):
        shutil.copytree(ROOT / folder, source / folder)
    for name in ("README.md", "CONTRIBUTING.md", "CITATION.cff"):
        shutil.copy(ROOT / name, source)
    pages = {f"demos/{name}-page.md": demo_page(*parts) for name, parts in DEMOS.items()}
    pages["demos/bracket-page.md"] = notebook_page(ROOT / "demos/bracket.ipynb")
    added = {
        "README.md": "".join(contents(some.split(), title) for title, some in CONTENTS.items()),
        "demos/README.md": contents([Path(name).stem for name in pages]).replace(
            ":hidden:", ":maxdepth: 1"
        ),
    }
    for name, text in (pages | added | {"docs/reference.rst": reference_page()}).items():
        with open(source / name, "a", encoding="utf-8") as file:
            file.write(text)


def build(target: Path) -> int:
    with tempfile.TemporaryDirectory() as scratch, docutils_namespace():
        gather(source := Path(scratch, "source"))
        (source / "conf.py").write_text("\n".join(f"{k} = {v!r}" for k, v in SETTINGS.items()))
        app = Sphinx(
            source, source, target, Path(scratch, "trees"), "html", status=None, warningiserror=True
        )
        app.build()
    (target / "index.html").write_text('<meta http-equiv="refresh" content="0; url=README.html">')
    return app.statuscode


if __name__ == "__main__":
    folder = Path(sys.argv[1] if sys.argv[1:] else ROOT / "build/site")
    status = build(folder)
    print(f"The site is in {folder / 'index.html'}")
    sys.exit(status)
