"""What all plots share. matplotlib is an optional extra, imported only here."""

from typing import Any

from smsurv._types import Floats

# The lines differ in dash and in lightness as well as in hue, so that they read in grey.
_COLOURS = ("#0b3c5d", "#d55e00", "#3a9d8f", "#7b3294", "#b8a000", "#56a0d3", "#444444")
_DASHES = ("-", "--", "-.", ":", (0, (7, 2)), (0, (3, 1, 1, 1, 1, 1)))
_FILLS = ("#0b3c5d", "#e8a15c", "#3a9d8f", "#ded3e8", "#7b3294", "#efe8b0")
_HATCHES = ("", "//", "..", "xx", "\\\\", "--")


def pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib: install it, or smsurv's extra [plot].") from error
    return plt


def axes(ax: Any = None, size: tuple[float, float] = (6.4, 4.2)) -> Any:
    """The user's axes, or those of a new figure."""
    return pyplot().subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def panels(ax: Any, count: int) -> list[Any]:
    """`count` axes: the user's, or those of a new figure."""
    if ax is not None:
        given = (
            list(ax.flat) if hasattr(ax, "flat") else list(ax) if hasattr(ax, "__len__") else [ax]
        )
        if len(given) < count:
            raise ValueError(f"This plot has {count} panels: pass that many axes in ax, or none.")
        return given[:count]
    columns = 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    size = (4.2 * columns, 3.4 * rows) if count > 1 else (6.4, 4.2)
    grid = pyplot().subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)[1]
    for spare in grid.flat[count:]:
        spare.remove()
    return list(grid.flat[:count])


def plain(label: object) -> str:
    """A label that matplotlib will not read as mathematics, nor hide from a legend."""
    text = str(label).replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def style(number: int) -> dict[str, Any]:
    return {"color": _COLOURS[number % len(_COLOURS)], "linestyle": _DASHES[number % len(_DASHES)]}


def fill(number: int) -> dict[str, Any]:
    place = number % len(_FILLS)
    return {"facecolor": _FILLS[place], "hatch": _HATCHES[place], "edgecolor": "white"}


def curve(
    ax: Any,
    x: Floats,
    y: Floats,
    limits: Floats | None = None,
    label: object = None,
    steps: bool = False,
    number: int | None = None,
) -> None:
    """A line with its band, of shape (len(x), 2); by default in the axes' next unused style."""
    own = style(len(ax.lines) if number is None else number)
    text = None if label is None else plain(label)
    ax.plot(x, y, label=text, drawstyle="steps-post" if steps else "default", linewidth=1.8, **own)
    if limits is not None:
        step = "post" if steps else None
        ax.fill_between(x, *limits.T, step=step, color=own["color"], alpha=0.16, linewidth=0)


def finish(ax: Any, x: object, y: object, title: object = None) -> Any:
    """Label the axes, and add a legend if anything has a label. Returns the figure."""
    ax.set(xlabel=plain(x), ylabel=plain(y))
    if title is not None:
        ax.set_title(plain(title), fontsize="medium")
    if type(ax.xaxis.get_major_locator()).__name__ == "AutoLocator":
        # Calendar years would otherwise come as 2002.5, and run into each other.
        ax.locator_params(axis="x", nbins=6, steps=[1, 2, 5, 10])
    ax.spines[["top", "right"]].set_visible(False)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False, fontsize="small", handlelength=3)
    return ax.figure
