"""Redraw the pictures of the manual.

Usage: python scripts/draw_figures.py [PAGE ...]

It runs each page's ``>>>`` examples in order. An ``image`` directive that points into
``docs/figures`` receives the figure that the examples before it drew last.
"""

import contextlib
import doctest
import io
import re
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

DOCS = Path(__file__).resolve().parents[1] / "docs"
PICTURE = re.compile(r"^ *\.\. image:: (?:\.\./)?figures/(\S+\.png)$", re.MULTILINE)
DOTS_PER_INCH = 110
# A palette keeps the files small, and plots have few colours.
COLOURS = 128


def save_last_figure(name: str) -> None:
    if not plt.get_fignums():
        raise SystemExit(f"No example draws a figure before {name}.")
    drawn = io.BytesIO()
    plt.gcf().savefig(drawn, dpi=DOTS_PER_INCH, bbox_inches="tight")
    plt.close("all")
    picture = Image.open(drawn).convert("RGB").quantize(COLOURS, Image.Quantize.FASTOCTREE)
    picture.save(DOCS / "figures" / name, optimize=True)
    print(f"Drew docs/figures/{name}")


def run_examples(text: str, names: dict) -> None:
    for example in doctest.DocTestParser().get_examples(text):
        if example.exc_msg is None and not example.options.get(doctest.SKIP):
            with contextlib.redirect_stdout(io.StringIO()):
                exec(example.source, names)


def draw_page(page: Path) -> None:
    """Draw a page's pictures. One that a page shows before any example is drawn elsewhere."""
    text = page.read_text(encoding="utf-8")
    names: dict = {}
    done = 0
    for picture in PICTURE.finditer(text):
        passage = text[done : picture.start()]
        done = picture.end()
        if ">>> " in passage:
            run_examples(passage, names)
            save_last_figure(picture[1])


def main() -> None:
    plt.switch_backend("Agg")
    pages = [Path(name).resolve() for name in sys.argv[1:]]
    (DOCS / "figures").mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for page in pages or sorted([*DOCS.glob("*.rst"), *DOCS.glob("guide/*.rst")]):
            draw_page(page)


if __name__ == "__main__":
    main()
