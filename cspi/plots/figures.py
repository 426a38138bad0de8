"""One function for each plot."""

import math
from collections.abc import Mapping
from itertools import cycle

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from cspi.errors import InputError
from cspi.plots import canvas, marks
from cspi.plots.bands import score_bands
from cspi.plots.canvas import LEFT, LEGEND_ROW, RIGHT, WIDTH, short
from cspi.results import Decision

_SHARE_TREATED = "Share of units treated"
_COLORS = ("#0b63a8", "#c2500f", "#0b7a4b", "#a0458f", "#1c2430")
_DASHES = ("-", "--", ":", "-.")


def gain_curve(decision: Decision) -> Figure:
    """Plot the gain of each cutoff over the baseline, with the bounds of those that were tested.

    Examples:
        >>> cspi.plots.gain_curve(decision).savefig("gain.png", dpi=200)
    """
    figure = canvas.new_figure(3.9)
    axes = canvas.add_axes(
        figure, top=0.56, bottom=0.62 + _legend_height(decision, others=3 + decision.adopted)
    )
    canvas.gain_by_share(axes)
    marks.draw_estimate(axes, decision, decision.curve)
    marks.draw_policies(axes, decision)
    marks.draw_bounds(axes, decision)
    marks.name_cutoffs(axes, decision)
    title = f"Cutoff on {short(decision.score_name, 32)}"
    canvas.write(figure, (LEFT + WIDTH - RIGHT) / 2, 3.9 - 0.12, title)
    canvas.label_axes(figure, axes, x=_SHARE_TREATED, y="Gain per unit")
    canvas.add_legend(figure)
    return figure


def selection(decision: Decision) -> Figure:
    """Plot the tune rows, which selected the cutoffs, beside the test rows, which judged them.

    Raises:
        InputError: The method does not split the rows.

    Examples:
        >>> cspi.plots.selection(decision).savefig("selection.svg")
    """
    if (tuning := decision.tuning) is None:
        raise InputError(
            f"The method {decision.method} does not split the rows, so there is no selection to "
            "plot. Use cspi.plots.gain_curve."
        )
    figure, gap = canvas.new_figure(3.4), 0.4
    width, bottom = (WIDTH - LEFT - RIGHT - gap) / 2, 0.62 + _legend_height(decision, others=3)
    tune = canvas.add_axes(figure, top=0.3, bottom=bottom, right=RIGHT + width + gap)
    test = canvas.add_axes(figure, top=0.3, bottom=bottom, left=LEFT + width + gap)
    test.sharex(tune)
    test.sharey(tune)
    test.tick_params(labelleft=False)
    for axes, curve in ((tune, tuning.tune), (test, tuning.test)):
        canvas.gain_by_share(axes, share_steps=3)
        marks.draw_estimate(axes, decision, curve, named=axes is tune)
    if (chosen := np.isin(tuning.tune.cutoffs, tuning.selected)).any():
        shares, gain = tuning.tune.treated_share[chosen], tuning.tune.gain[chosen]
        marks.ring(tune, shares.tolist(), gain.tolist(), size=4.5, label="Selected")
    marks.draw_bounds(test, decision)
    canvas.write(figure, LEFT + width / 2, 3.4 - 0.12, "Tune rows select")
    canvas.write(figure, WIDTH - RIGHT - width / 2, 3.4 - 0.12, "Test rows judge")
    canvas.label_axes(figure, tune, x=_SHARE_TREATED, y="Gain per unit")
    canvas.add_legend(figure)
    return figure


def effect_by_band(decision: Decision) -> Figure:
    """Plot the average gain from treating a unit, in bands of the score. Nothing is tested.

    Examples:
        >>> cspi.plots.effect_by_band(decision).savefig("bands.svg")
    """
    bands = score_bands(decision.curve, decision.baseline_share)
    labels = [short(band.label(decision.goal.treat_below), 26) for band in bands]
    heading = short(decision.score_name, max([14, *map(len, labels)]))
    left = 0.25 + canvas.CHARACTER * max(map(len, [heading, *labels]))
    rows, top, row_height = max(len(bands), 1), 0.28, 0.24
    height = top + rows * row_height + 0.62 + LEGEND_ROW
    figure = canvas.new_figure(height)
    axes = canvas.add_axes(figure, top=top, bottom=0.62 + LEGEND_ROW, left=left, right=0.75)
    marks.draw_bands(axes, bands)
    axes.set_yticks(range(len(bands)), labels, **canvas.TEXT)
    axes.set_ylim(rows - 0.5, -0.5)
    axes.grid(visible=False, axis="y")
    axes.xaxis.set_major_locator(canvas.round_ticks(5))
    axes.xaxis.set_major_formatter(FuncFormatter(canvas.tick_number))
    for row, band in enumerate(bands):
        y = height - top - (row + 0.5) * row_height
        canvas.write(figure, WIDTH - 0.05, y, _percent(band.share), ha="right", color=canvas.MUTED)
    canvas.write(figure, left - 0.07, height - 0.13, heading, ha="right")
    canvas.write(figure, WIDTH - 0.05, height - 0.13, "Units", ha="right")
    canvas.write(figure, (left + WIDTH - 0.75) / 2, 0.2 + LEGEND_ROW, "Gain per unit treated")
    canvas.add_legend(figure)
    return figure


def comparison(decisions: Mapping[str, Decision]) -> Figure:
    """Plot each decision's estimated gain curve under its name, and mark its decided cutoff.

    Examples:
        >>> linear = cspi.improve(experiment, baseline="none", learner="linear")
        >>> figure = cspi.plots.comparison({"LightGBM": decision, "Linear": linear})
        >>> figure.savefig("learners.svg")
    """
    legend = LEGEND_ROW * math.ceil(len(decisions) / 2)
    figure = canvas.new_figure(3.0 + legend)
    axes = canvas.add_axes(figure, top=0.1, bottom=0.62 + legend)
    canvas.gain_by_share(axes)
    styles = zip(cycle(_COLORS), cycle(_DASHES))
    for (name, decision), (color, dashes) in zip(decisions.items(), styles, strict=False):
        shares, gain, _ = marks.points(decision, decision.curve)
        # The space keeps matplotlib from hiding a name that starts with an underscore.
        label = f" {short(name, 20)}"
        axes.plot(shares, gain, color=color, linestyle=dashes, linewidth=1.4, label=label)
        decided = {"marker": "o" if decision.adopted else "s", "fillstyle": "none"}
        marks.mark(axes, [decision.treated_share], [decision.gain], color=color, ms=8, **decided)
    canvas.label_axes(figure, axes, x=_SHARE_TREATED, y="Gain per unit")
    if decisions:
        canvas.add_legend(figure)
    return figure


def _legend_height(decision: Decision, others: int) -> float:
    """Room for the entries of the tested bounds and for so many others."""
    bounds = len({bound.passed for bound in decision.tested}) + bool(decision.goal.min_gain)
    return LEGEND_ROW * math.ceil((others + bounds * decision.guaranteed) / 2)


def _percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.01 else "<1%"
