"""The size of the largest model that will be attempted."""

# A fit holds some thirty square matrices of doubles, whose order is the number of columns.
_BYTES_PER_CELL = 30 * 8
# This many columns take about 4 GB.
MAX_COLUMNS = 4000
# Beyond this many levels, re() keeps its block of the information as a diagonal.
WIDE_LEVELS = 250


def check_width(label: str, columns: int, factor: bool = False) -> None:
    """Refuse a term, before anything of its size is allocated."""
    if columns <= MAX_COLUMNS:
        return
    if factor:
        advice = f"If it identifies subjects or groups, write frailty({label})"
    else:
        advice = "Use fewer knots, margins or levels"
    gigabytes = _BYTES_PER_CELL * columns**2 / 1e9
    raise ValueError(
        f"{label} needs {columns:,} columns, which would take about {gigabytes:,.0f} "
        f"GB of memory; the limit is {MAX_COLUMNS:,} columns a hazard. {advice}."
    )
