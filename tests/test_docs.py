"""The manual's code runs, and prints what the pages say.

A page's ``>>>`` examples are doctests. Its ``python`` code blocks are run in order; mark a block
``py`` if it cannot be. The gallery's scripts are run by the build of the manual.
"""

import doctest
import re
import subprocess
import sys
import textwrap
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import pytest

ROOT = Path(__file__).parents[1]
PAGES = {
    path.relative_to(ROOT).as_posix(): path.read_text(encoding="utf-8")
    for pattern in ("README.md", "docs/*.rst", "docs/guide/*.rst")
    for path in sorted(ROOT.glob(pattern))
}
DECIMAL = re.compile(r"(-?\d+\.\d*)")
BLOCK = re.compile(r"^```python\n((?s:.*?))```|^\.\. code-block:: python\n((?:\n| .*\n)+)", re.M)


class RoundedOutput(doctest.OutputChecker):
    """Lets the last digit of a number differ by one, as its rounding may between machines."""

    def check_output(self, want, got, optionflags):
        wanted, found = DECIMAL.split(want), DECIMAL.split(got)
        if len(wanted) == len(found):
            for place in range(1, len(wanted), 2):
                a, b = wanted[place], found[place]
                digits = max(len(number.partition(".")[2]) for number in (a, b))
                if abs(float(a) - float(b)) < 1.5 * 10.0 ** -max(digits, 1):
                    found[place] = a
        return any(
            doctest.OutputChecker.check_output(self, want, text, optionflags)
            for text in (got, "".join(found))
        )


@pytest.fixture(autouse=True)
def sandbox(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pd.option_context("display.width", 100, "display.max_columns", 20):
        yield
    plt.close("all")


@pytest.mark.parametrize("page", [page for page, text in PAGES.items() if ">>> " in text])
def test_a_page_prints_what_it_shows(page):
    test = doctest.DocTestParser().get_doctest(PAGES[page], {}, page, page, 0)
    flags, report = doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS, []
    outcome = doctest.DocTestRunner(RoundedOutput(), False, flags).run(test, out=report.append)
    assert not outcome.failed, "".join(report)


@pytest.mark.parametrize("page", [page for page, text in PAGES.items() if BLOCK.search(text)])
def test_the_code_blocks_of_a_page_run_without_warning(page):
    names = {}
    for fenced, indented in BLOCK.findall(PAGES[page]):
        exec(compile(fenced or textwrap.dedent(indented), page, "exec"), names)


def test_the_first_example_is_the_readme_s_and_needs_no_matplotlib():
    script = ROOT / "examples" / "first_model.py"
    shown = BLOCK.search(PAGES["README.md"])[1]
    assert set(shown.splitlines()) <= set(script.read_text(encoding="utf-8").splitlines())
    code = "import runpy, sys; sys.modules['matplotlib'] = None; runpy.run_path(sys.argv[1])"
    run = subprocess.run([sys.executable, "-c", code, script], capture_output=True, text=True)
    assert (run.returncode, run.stderr) == (0, "")
    assert re.search(r"Converged: +yes", run.stdout)
