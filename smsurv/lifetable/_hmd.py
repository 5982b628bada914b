"""Reading the text files of the Human Mortality Database."""

import codecs
import csv
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from smsurv._messages import listing
from smsurv.lifetable._sheets import MISSING_MARKS

# UTF-32 comes first, because its mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# None splits at white space, as in the files that the database serves.
_SEPARATORS = (",", ";", "|", "\t", None)
# A cell's lower end: 5, 5.0, 5-9 or 110+.
_LOWER_END = re.compile(r"(\d{1,4})(?:[.,]0*)?(?:\s*[-\u2013]\s*\d*|\+)?", re.ASCII)
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,3})?", re.ASCII)
_OTHER_CONTENTS = re.compile(r"\(cohort|\b(deaths|exposure to risk|population size) \(", re.I)
# A life table's title reads "Sweden, Life tables (period 1x1), Females".
_SEX_IN_TITLE = re.compile(r"\)\W*(female|male|total)s?\b", re.I)
_COUNTRY_IN_TITLE = re.compile(r"(\w.*?)\W+life tables?\b", re.I)
_SEX_OF_FILE_NAME = {"fltper": "female", "mltper": "male", "bltper": "total"}
_SEXES = ("female", "male", "total")
# From this age on a cell can be empty because nobody was alive in it.
_SPARSE_AGE = 95
# From this age on, so can all the remaining cells of a year.
_EARLIEST_END = 80


class _Header(NamedTuple):
    """The line that names the columns: its place from 0, its separator, its lower-case names."""

    place: int
    separator: str | None
    names: list[str]


class _File(NamedTuple):
    """A file's rates, and the sex and country that it says they are of, if it does."""

    rates: pd.DataFrame
    sex: str | None
    country: str | None


def _read_text(path: Any) -> str:
    content = path.read() if hasattr(path, "read") else Path(path).read_bytes()
    if isinstance(content, str):
        return content.lstrip("\ufeff")
    marked = (encoding for mark, encoding in _BYTE_ORDER_MARKS if content.startswith(mark))
    # Only the title can hold anything but ASCII, so a legacy code page does no harm.
    return content.decode(next(marked, "utf-8-sig"), errors="replace").replace("\0", "")


def _split(line: str, separator: str | None) -> list[str]:
    if separator is None:
        cells = line.split()
    else:
        try:
            cells = next(csv.reader([line], delimiter=separator), [])
        except csv.Error:
            cells = [line]
    return [cell.strip().strip('"').strip() for cell in cells]


def _find_header(lines: list[str]) -> _Header:
    for place, line in enumerate(lines):
        for separator in _SEPARATORS:
            names = [name.casefold() for name in _split(line, separator)]
            if "year" in names and "age" in names:
                return _Header(place, separator, names)
    raise ValueError(
        "This is not a Human Mortality Database file: no line names the columns Year and Age. "
        "For a table of another form, use LifeTable.from_frame."
    )


def _parse(cell: str, column: str, line_number: int) -> float:
    if column in ("year", "age"):
        if match := _LOWER_END.fullmatch(cell):
            return float(match[1])
    elif cell.casefold() in MISSING_MARKS:
        return np.nan
    elif _NUMBER.fullmatch(number := cell.replace(",", ".")):
        return float(number)
    raise ValueError(
        f"On line {line_number}, {cell[:30]!r} is not a valid {column} entry. Correct it."
    )


def _read_columns(lines: list[str], header: _Header, wanted: list[str]) -> pd.DataFrame:
    """The wanted columns of the lines below the header, sorted by year and age."""
    names = header.names
    if any(names.count(name) != 1 for name in wanted):
        raise ValueError(
            f"The file must have one column each of Female, Male and Total, or of mx; its "
            f"columns are {listing(names)}."
        )
    # A spreadsheet may add empty columns at the right.
    width = max(place for place, name in enumerate(names) if name) + 1
    rows = []
    for line_number, line in enumerate(lines[header.place + 1 :], start=header.place + 2):
        cells = _split(line, header.separator)
        repeats_header = [cell.casefold() for cell in cells] == names
        if not any(cells) or repeats_header:
            continue
        if len(cells) < width or any(cells[width:]):
            raise ValueError(
                f"Line {line_number} has {len(cells)} entries where the header has {width}: "
                f"{line.strip()[:60]!r}. Correct or delete it."
            )
        rows.append([_parse(cells[names.index(name)], name, line_number) for name in wanted])
    frame = pd.DataFrame(rows, columns=wanted, dtype=float)
    return frame.sort_values(["year", "age"], kind="stable")


def _fill_oldest_ages(frame: pd.DataFrame, column: str) -> pd.Series:
    """A column whose cells that nobody reached take the rate of the age before."""
    by_year = frame.groupby("year")[column]
    after_last_survivor = by_year.bfill().isna() & (frame["age"] >= _EARLIEST_END)
    may_be_empty = (frame["age"] >= _SPARSE_AGE) | after_last_survivor
    return frame[column].where(~may_be_empty, by_year.ffill())


def _stated_sex(title: str, path: Any) -> str | None:
    """The sex in a life table's title or, failing that, in the database's name for the file."""
    if match := _SEX_IN_TITLE.search(title):
        return match[1].casefold()
    if isinstance(path, str | os.PathLike):
        for stem, sex in _SEX_OF_FILE_NAME.items():
            if stem in Path(path).name.casefold():
                return sex
    return None


def _read_file(path: Any) -> _File:
    lines = re.split(r"\r\n|\r|\n", _read_text(path))
    header = _find_header(lines)
    title = " ".join(lines[: header.place])
    if _OTHER_CONTENTS.search(title):
        raise ValueError(
            f"This file does not hold period death rates: its title is {title.strip()[:80]!r}. Use "
            "one such as Mx_1x1.txt."
        )
    sexes = [name for name in _SEXES if name in header.names]
    rate_columns = sexes or ["mx"]
    frame = _read_columns(lines, header, ["year", "age", *rate_columns])
    for column in rate_columns:
        frame[column] = _fill_oldest_ages(frame, column)
    if sexes:
        return _File(frame.melt(["year", "age"], var_name="sex", value_name="rate"), None, None)
    match = _COUNTRY_IN_TITLE.search(title)
    country = None if match is None else match[1]
    return _File(frame.rename(columns={"mx": "rate"}), _stated_sex(title, path), country)


def _join_sexes(files: list[_File], sexes: list[Any]) -> pd.DataFrame:
    """Stack life tables of one sex each, under these levels of sex."""
    if not files or any("sex" in file.rates for file in files):
        raise ValueError(
            "Several files must be life tables of one sex each, such as fltper_1x1.txt and "
            "mltper_1x1.txt. Pass a file with a column per sex by itself."
        )
    if None in sexes or len(set(sexes)) < len(sexes):
        raise ValueError(
            f"The files must each be of another sex, but their titles give {listing(sexes)}. Say "
            "which is which: read_hmd({'female': ..., 'male': ...})."
        )
    countries = sorted({file.country for file in files if file.country is not None})
    if len(countries) > 1:
        raise ValueError(f"The files are of {listing(countries)}. Use those of one population.")
    parts = []
    for file, sex in zip(files, sexes, strict=True):
        named_sex = str(sex).casefold()
        if named_sex in _SEXES and file.sex not in (None, named_sex):
            raise ValueError(f"The file given for {sex!r} says that it is for {file.sex!r}.")
        parts.append(file.rates.assign(sex=sex))
    return pd.concat(parts, ignore_index=True)


def read_files(paths: Any) -> pd.DataFrame:
    """Read one file, or a list or dict of one-sex files, into year, age, rate and perhaps sex."""
    if isinstance(paths, Mapping):
        return _join_sexes([_read_file(path) for path in paths.values()], list(paths))
    is_one_file = isinstance(paths, str | bytes) or hasattr(paths, "read")
    if is_one_file or not isinstance(paths, Iterable):
        return _read_file(paths).rates
    files = [_read_file(path) for path in paths]
    if len(files) == 1:
        return files[0].rates
    return _join_sexes(files, [file.sex for file in files])
