"""The size, axes and lettering that the plots share.

Layouts are fixed, because matplotlib's automatic ones draw a figure several times. The text is
large for the figure's size, so that it can be read on a phone.
"""

import io
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, MaxNLocator

WIDTH = 5.6  # inches, as are all lengths here
FONT_SIZE = 11.5
CHARACTER = 0.098  # the width of a digit
LEFT, RIGHT = 0.95, 0.3
LEGEND_ROW = 0.25

INK, MUTED, GRID = "#1c2430", "#566070", "#e4e7ec"
DESCRIBED, DESCRIBED_FILL = "#3b6ea5", "#e3ecf6"
PASSED, FAILED = "#0b7a4b", "#b4451f"

# Users' names are drawn as they are: a $ or a backslash starts no formula.
TEXT: dict[str, Any] = {"fontsize": FONT_SIZE, "parse_math": False, "usetex": False}


class _Shown(Figure):
    """A figure that a notebook shows even though pyplot was never set up."""

    def _repr_png_(self) -> bytes:
        self.savefig(picture := io.BytesIO(), format="png", dpi=110)
        return picture.getvalue()


def new_figure(height: float) -> Figure:
    figure = _Shown(figsize=(WIDTH, height), facecolor="white")
    figure.set_layout_engine("none")
    return figure


def add_axes(
    figure: Figure, *, top: float, bottom: float, left: float = LEFT, right: float = RIGHT
) -> Axes:
    """Axes with these margins."""
    height = figure.get_figheight()
    box = (left / WIDTH, bottom / height, 1 - (left + right) / WIDTH, 1 - (top + bottom) / height)
    axes = figure.add_axes(box, facecolor="white", frameon=False, axisbelow=True)
    axes.tick_params(which="both", length=0, pad=5, labelsize=FONT_SIZE, colors=MUTED)
    axes.grid(color=GRID, linewidth=0.6)
    # Left to place these itself, matplotlib measures every tick again for each of them.
    axes.set_title("", y=1)
    axes.xaxis.set_label_coords(0.5, -0.15)
    axes.yaxis.set_label_coords(-0.15, 0.5)
    return axes


def gain_by_share(axes: Axes, *, share_steps: int = 6) -> None:
    """Cutoffs are placed by the share that they treat, which any score spreads out evenly."""
    axes.xaxis.set_major_locator(round_ticks(share_steps))
    axes.xaxis.set_major_formatter(FuncFormatter(_share))
    axes.yaxis.set_major_locator(round_ticks(6))
    axes.yaxis.set_major_formatter(FuncFormatter(tick_number))
    axes.margins(x=0.04, y=0.08)
    axes.axhline(0, color=MUTED, linewidth=0.7)


def round_ticks(most: int) -> MaxNLocator:
    return MaxNLocator(most, steps=[1, 2, 5, 10])


def write(figure: Figure, x: float, y: float, text: str, **style: Any) -> None:
    """Centred text, this far from the left and from the bottom."""
    look: dict[str, Any] = TEXT | {"color": INK, "ha": "center", "va": "center"} | style
    figure.text(x / WIDTH, y / figure.get_figheight(), text, rotation_mode="anchor", **look)


def label_axes(figure: Figure, axes: Axes, *, x: str, y: str) -> None:
    box, height = axes.get_position(), figure.get_figheight()
    write(figure, (LEFT + WIDTH - RIGHT) / 2, box.y0 * height - 0.42, x)
    write(figure, 0.13, (box.y0 + box.y1) / 2 * height, y, rotation=90)


def add_legend(figure: Figure, columns: int = 2) -> None:
    """List each label once, though several panels may hold it."""
    pairs = (zip(*axes.get_legend_handles_labels(), strict=True) for axes in figure.axes)
    entries = {label: handle for own in pairs for handle, label in own}
    legend = figure.legend(
        entries.values(),
        entries.keys(),
        loc="lower center",
        ncols=columns,
        fontsize=FONT_SIZE,
        labelcolor=INK,
        frameon=False,
        borderpad=0,
        borderaxespad=0.2,
        columnspacing=1.2,
        handlelength=1.6,
        handletextpad=0.5,
    )
    for text in legend.get_texts():
        text.set(**TEXT)
    for handle in legend.legend_handles:
        if isinstance(handle, Line2D):  # Crowded marks are small, but their key need not be.
            handle.set_markersize(max(handle.get_markersize(), 6))


def short(name: str, most: int) -> str:
    """A user's name on one line of at most this many characters."""
    plain = "".join(character if character.isprintable() else " " for character in name)
    return plain if len(plain) <= most else f"{plain[: most - 1]}…"


def tick_number(value: float, _position: object = None) -> str:
    for size, suffix in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if 10 * size <= abs(value) < 1e4 * size:
            return f"{value / size:.4g}{suffix}".replace("-", "−")
    return f"{value + 0.0:.4g}".replace("e-0", "e-").replace("-", "−")


def _share(value: float, _position: object = None) -> str:
    return f"{100 * value + 0.0:.4g}%" if -1e-9 <= value <= 1 + 1e-9 else ""
