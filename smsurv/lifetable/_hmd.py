"""Reading the text files of the Human Mortality Database."""

import codecs
import csv
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from smsurv._messages import listing

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# A cell's lower end: 5, 5.0, 5-9 or 110+.
LOWER_END = re.compile(r"(\d{1,4})(?:[.,]0*)?(?:\s*[-\u2013]\s*\d*|\+)?", re.ASCII)
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,3})?", re.ASCII)
_MISSING = ("", ".", "na", "nan", "n/a", "#n/a")
# From this age on a cell can be empty because nobody was alive in it.
_SPARSE_AGE = 95
# From this age on, so can all the remaining cells of a year.
_EARLIEST_END = 80


def _text(path: Any) -> str:
    content = path.read() if hasattr(path, "read") else Path(path).read_bytes()
    if isinstance(content, str):
        return content.lstrip("\ufeff")
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8-sig")
    # Only the title can hold anything but ASCII, so a legacy code page does no harm.
    return content.decode(encoding, errors="replace").replace("\0", "")


def _fields(line: str, separator: str | None) -> list[str]:
    try:
        cells = (
            line.split() if separator is None else next(csv.reader([line], delimiter=separator), [])
        )
    except csv.Error:
        cells = [line]
    return [cell.strip().strip('"').strip() for cell in cells]


def _header(lines: list[str]) -> tuple[int, str | None, list[str]]:
    for number, line in enumerate(lines):
        for separator in (",", ";", "|", "\t", None):
            names = [name.casefold() for name in _fields(line, separator)]
            if "year" in names and "age" in names:
                return number, separator, names
    raise ValueError(
        "This is not a Human Mortality Database file: no line names the columns Year and Age. "
        "For a table of another form, use LifeTable.from_frame."
    )


def _check_title(title: str) -> None:
    if re.search(r"\(cohort|\b(deaths|exposure to risk|population size) \(", title, re.IGNORECASE):
        raise ValueError(
            f"This file does not hold period death rates: its title is {title.strip()[:80]!r}. Use "
            "one such as Mx_1x1.txt."
        )


def _parse(cell: str, column: str, line: int) -> float:
    if column in ("year", "age"):
        if found := LOWER_END.fullmatch(cell):
            return float(found[1])
    elif cell.casefold() in _MISSING:
        return np.nan
    elif _NUMBER.fullmatch(number := cell.replace(",", ".")):
        return float(number)
    raise ValueError(f"On line {line}, {cell[:30]!r} is not a valid {column} entry. Correct it.")


def read_rates(path: Any) -> pd.DataFrame:
    """The columns year, age and rate, and sex if the file has a column a sex."""
    lines = re.split(r"\r\n|\r|\n", _text(path))
    first, separator, names = _header(lines)
    _check_title(" ".join(lines[:first]))
    sexes: list[str] = [name for name in ("female", "male", "total") if name in names]
    wanted = ["year", "age", *(sexes or ["mx"])]
    if any(names.count(name) != 1 for name in wanted):
        raise ValueError(
            f"The file must have one column each of Female, Male and Total, or of mx; its "
            f"columns are {listing(names)}."
        )
    width, rows = max(j for j, name in enumerate(names) if name) + 1, []
    for number, line in enumerate(lines[first + 1 :], first + 2):
        cells = _fields(line, separator)
        if not any(cells) or [cell.casefold() for cell in cells] == names:
            continue
        if len(cells) < width or any(cells[width:]):
            raise ValueError(
                f"Line {number} has {len(cells)} entries where the header has {width}: "
                f"{line.strip()[:60]!r}. Correct or delete it."
            )
        rows.append([_parse(cells[names.index(name)], name, number) for name in wanted])
    wide = pd.DataFrame(rows, columns=wanted, dtype=float).sort_values(
        ["year", "age"], kind="stable"
    )
    for name in wanted[2:]:
        by_year = wide.groupby("year")[name]
        last = by_year.bfill().isna() & (wide["age"] >= _EARLIEST_END)
        unobserved = (wide["age"] >= _SPARSE_AGE) | last
        wide[name] = wide[name].where(~unobserved, by_year.ffill())
    if not sexes:
        return wide.rename(columns={"mx": "rate"})
    return wide.melt(["year", "age"], var_name="sex", value_name="rate")
