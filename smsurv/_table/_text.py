"""Text that is not what it seems: numbers, codes for a missing value, and twin spellings."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable
from typing import Any

import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from smsurv._messages import count, listing, warn

# Text with up to this many levels may be a score or a grade, even if it reads as numbers.
_MOST_GRADES = 10
# Beyond that, it is taken for numbers if this share of its levels reads as one.
_NUMERIC_SHARE = 0.75
# With more levels than this, a column holds identifiers, in which case often matters.
_MOST_WORDS = 1000
# How spreadsheets, Stata, SAS, R and databases write a missing value, in lower case.
_MISSING_CODE = re.compile(r"|\.+|\.[a-z]|\?+|na|#?n/a|n\.a\.|nan|<na>|null|\\n|#\w+(/0)?[!?]")


def _reads_as_number(levels: Iterable[Any]) -> pd.Series:
    text = pd.Series([str(level).replace(",", ".").strip() for level in levels], dtype=object)
    return pd.to_numeric(text, errors="coerce").notna()


def looks_numeric(levels: pd.Index) -> bool:
    """Whether the levels of a factor are too many, and too like numbers, to be meant as one."""
    if len(levels) <= _MOST_GRADES or levels.dtype.kind in "biuf":
        return False
    return bool(_reads_as_number(levels).mean() > _NUMERIC_SHARE)


def describe_text(values: pd.Categorical) -> str:
    """Say why a column of text is not one of numbers."""
    levels = pd.Series(values.categories.astype(str))
    wrong = pd.to_numeric(levels, errors="coerce").isna().to_numpy()
    if not wrong.any():
        return "it is stored as text or as a categorical. Convert it with pd.to_numeric"
    rows = count(wrong[values.codes[values.codes >= 0]].sum())
    examples = listing(levels[wrong], 4)
    if levels[wrong].str.match(r"\s*(\d{4}-\d\d|\d\d?[/.-]\d\d?[/.-]\d\d)").all():
        return (
            f"it holds dates as text in {rows}, such as {examples}. Read them with pd.to_datetime"
        )
    if levels[wrong].str.fullmatch(r"\s*-?\d*,\d+\s*").any():
        return (
            f"it holds text with decimal commas in {rows}, such as {examples}. Read the file with "
            "decimal=',', or replace the commas and convert it with pd.to_numeric"
        )
    return (
        f"it holds text in {rows}, such as {examples}. Correct these values or make them "
        "missing, then convert it with pd.to_numeric"
    )


def levels_to_check(values: Any) -> frozenset[str]:
    """The levels of a normalized column that are text."""
    if not isinstance(values, pd.Categorical) or values.categories.dtype.kind != "O":
        return frozenset()
    return frozenset(level for level in values.categories.tolist() if isinstance(level, str))


def warn_of_missing_codes(name: str, levels: Collection[str]) -> None:
    """Warn of levels such as ``''`` and ``'.'``, which stand for no value."""
    codes = [level for level in levels if _MISSING_CODE.fullmatch(level.strip().lower())]
    # A dash is a level beside "+", and a gap among numbers.
    if "-" in levels and len(levels) > 2:
        if _reads_as_number(set(levels) - {"-", *codes}).all():
            codes.append("-")
    if codes:
        warn(
            f"{name} holds {listing(sorted(codes))}, which looks like a missing value but is taken "
            "as a level. Make it missing, as with na_values= in pd.read_csv, or rename the level.",
            ValueWarning,
        )


def _is_heterozygote(level: str) -> bool:
    """Whether a level is a genotype such as ``'Aa'``, beside which case tells levels apart."""
    return len(level) == 2 and level[0].isupper() and level[1] == level[0].lower()


def warn_of_twins(name: str, levels: Collection[str]) -> None:
    """Warn of levels that differ only by case or by spaces."""
    case_matters = len(levels) > _MOST_WORDS or any(map(_is_heterozygote, levels))
    spellings = defaultdict(list)
    for level in levels:
        tidy = " ".join(level.split())
        spellings[tidy if case_matters else tidy.casefold()].append(level)
    twins = sorted(sorted(group) for group in spellings.values() if len(group) > 1)
    if twins:
        examples = "; ".join(" and ".join(map(repr, group)) for group in twins[:4])
        warn(
            f"{name} has levels that differ only by case or spaces, and are taken as different: "
            f"{examples}. If they are the same, merge them with .str.strip().str.lower().",
            ValueWarning,
        )
