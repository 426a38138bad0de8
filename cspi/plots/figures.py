"""One function for each plot."""

import math
from collections.abc import Mapping
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from cspi.errors import InputError
from cspi.plots import canvas, marks
from cspi.plots.bands import score_bands
from cspi.plots.canvas import LEFT, LEGEND_ROW, RIGHT, WIDTH, short
from cspi.policy.cutoffs import NO_ONE
from cspi.policy.rule import Rule
from cspi.results import Bound, Curve, Decision

_SHARE_TREATED = "Share of units treated"
_GAP = 0.4  # between panels
_COLORS = ("#0b63a8", "#c2500f", "#0b7a4b", "#a0458f", "#1c2430")
_DASHES = ("-", "--", ":", "-.")


def gain_curve(decision: Decision | Curve) -> Figure:
    """Plot the gain of each cutoff over the baseline, with the bounds of those that were tested.

    Of several scores or arms it shows that of `decision.curve`. A bare `Curve` has no bounds.

    Examples:
        >>> cspi.plots.gain_curve(decision).savefig("gain.png", dpi=200)
    """
    figure = canvas.new_figure(3.9)
    legend = LEGEND_ROW if isinstance(decision, Curve) else _legend_height(decision)
    axes = canvas.add_axes(figure, top=0.56, bottom=0.62 + legend)
    canvas.gain_by_share(axes)
    if isinstance(decision, Curve):
        curve, today, rule = decision, None, Rule(score=decision.score or "score", cutoff=NO_ONE)
        marks.draw_estimate(axes, curve, today)
    else:
        curve, today = decision.curve, marks.baseline_share_on(decision, decision.curve)
        rule = decision.rule_at(curve, decision.cutoff if decision.adopted else NO_ONE)
        _draw_family(axes, decision, curve, marks.tested_shares(decision))
    marks.name_cutoffs(axes, rule, curve, today)
    canvas.write(figure, (LEFT + WIDTH - RIGHT) / 2, 3.9 - 0.12, f"Cutoff on {_whose(rule, 32)}")
    canvas.label_axes(figure, axes, x=_SHARE_TREATED, y=f"{curve.gain_name} per unit")
    canvas.add_legend(figure)
    return figure


def gain_curves(decision: Decision) -> Figure:
    """Plot each score's and arm's gain curve in a panel of its own, all on the same scales.

    Examples:
        >>> cspi.plots.gain_curves(decision).savefig("rules.svg")
    """
    curves, shares = decision.curves or (decision.curve,), marks.tested_shares(decision)
    columns, below = min(2, len(curves)), 0.62 + _legend_height(decision)
    rows, width = math.ceil(len(curves) / 2), (WIDTH - LEFT - RIGHT + _GAP) / columns
    panel = 2.3 if rows == 1 else 1.75
    figure = canvas.new_figure(height := rows * panel + below)
    for at, curve in enumerate(curves):
        top, left = at // 2 * panel, LEFT + at % 2 * width
        axes = canvas.add_axes(
            figure,
            top=top + 0.36,
            bottom=height - top - panel,
            left=left,
            right=WIDTH - left - width + _GAP,
        )
        if at:
            axes.sharex(figure.axes[0])
            axes.sharey(figure.axes[0])
        canvas.gain_by_share(axes, share_steps=3)
        axes.tick_params(labelleft=at % 2 == 0, labelbottom=at + columns >= len(curves))
        _draw_family(axes, decision, curve, shares)
        title = _whose(decision.rule_at(curve, 0.0), 22)
        canvas.write(figure, left + (width - _GAP) / 2, height - top - 0.24, title)
    canvas.write(figure, (LEFT + WIDTH - RIGHT) / 2, below - 0.42, _SHARE_TREATED)
    side = f"{decision.curve.gain_name} per unit"
    canvas.write(figure, 0.13, (height + below - 0.36) / 2, side, rotation=90)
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
    figure, today = canvas.new_figure(3.4), marks.baseline_share_on(decision, tuning.tune)
    width, bottom = (WIDTH - LEFT - RIGHT - _GAP) / 2, 0.62 + _legend_height(decision, others=3)
    tune = canvas.add_axes(figure, top=0.3, bottom=bottom, right=RIGHT + width + _GAP)
    test = canvas.add_axes(figure, top=0.3, bottom=bottom, left=LEFT + width + _GAP)
    test.sharex(tune)
    test.sharey(tune)
    test.tick_params(labelleft=False)
    for axes, curve in ((tune, tuning.tune), (test, tuning.test)):
        canvas.gain_by_share(axes, share_steps=3)
        marks.draw_estimate(axes, curve, today)
    if (chosen := np.isin(tuning.tune.cutoffs, tuning.selected)).any():
        shares, gain = tuning.tune.treated_share[chosen], tuning.tune.gain[chosen]
        marks.ring(tune, shares.tolist(), gain.tolist(), size=4.5, label="Selected")
    marks.draw_bounds(test, decision, tuning.test, marks.tested_shares(decision))
    canvas.write(figure, LEFT + width / 2, 3.4 - 0.12, "Tune rows select")
    canvas.write(figure, WIDTH - RIGHT - width / 2, 3.4 - 0.12, "Test rows judge")
    canvas.label_axes(figure, tune, x=_SHARE_TREATED, y=f"{decision.curve.gain_name} per unit")
    canvas.add_legend(figure)
    return figure


def effect_by_band(decision: Decision) -> Figure:
    """Plot the average gain from treating a unit, in bands of the score. Nothing is tested.

    Examples:
        >>> cspi.plots.effect_by_band(decision).savefig("bands.svg")
    """
    curve, rule = decision.curve, decision.rule_at(decision.curve, 0.0)
    bands = score_bands(curve, marks.baseline_share_on(decision, curve))
    labels = [short(band.label(rule.treat_below), 26) for band in bands]
    heading = short(rule.score, max([15, *map(len, labels)]))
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
    measure = f"{curve.gain_name} per unit treated"
    canvas.write(figure, (left + WIDTH - 0.75) / 2, 0.2 + LEGEND_ROW, measure)
    canvas.add_legend(figure)
    return figure


def comparison(decisions: Mapping[str, Decision]) -> Figure:
    """Plot each decision's estimated gain curve under its name, and mark its decided cutoff.

    Examples:
        >>> linear = cspi.improve(experiment, baseline="none", learner="linear")
        >>> figure = cspi.plots.comparison({"LightGBM": decision, "Linear": linear})
        >>> figure.savefig("learners.svg")
    """
    columns = 2 if all(len(name) <= 20 for name in decisions) else 1
    legend = LEGEND_ROW * math.ceil(len(decisions) / columns)
    figure = canvas.new_figure(3.0 + legend)
    axes = canvas.add_axes(figure, top=0.1, bottom=0.62 + legend)
    canvas.gain_by_share(axes)
    styles = zip(cycle(_COLORS), cycle(_DASHES))
    for (name, decision), (color, dashes) in zip(decisions.items(), styles, strict=False):
        shares, gain, _ = marks.points(
            decision.curve, marks.baseline_share_on(decision, decision.curve)
        )
        # The space keeps matplotlib from hiding a name that starts with an underscore.
        label = f" {short(name, 48)}"
        axes.plot(shares, gain, color=color, linestyle=dashes, linewidth=1.4, label=label)
        decided = {"marker": "o" if decision.adopted else "s", "fillstyle": "none"}
        marks.mark(axes, [decision.treated_share], [decision.gain], color=color, ms=8, **decided)
    kinds = {decision.curve.gain_name for decision in decisions.values()} or {"Gain"}
    side = f"{kinds.pop()} per unit" if len(kinds) == 1 else "Gain, some capped"
    canvas.label_axes(figure, axes, x=_SHARE_TREATED, y=side)
    if decisions:
        canvas.add_legend(figure, columns)
    return figure


def _draw_family(axes: Axes, decision: Decision, curve: Curve, shares: dict[Bound, float]) -> None:
    marks.draw_estimate(axes, curve, marks.baseline_share_on(decision, curve))
    marks.draw_policies(axes, decision, curve)
    marks.draw_bounds(axes, decision, curve, shares)


def _whose(rule: Rule, most: int) -> str:
    """A curve's score, and its arm if there are several, in at most this many characters."""
    if not rule.among_several or rule.arm is None:
        return short(rule.score, most)
    arm = short(str(rule.arm), max(most - len(rule.score) - 2, most // 2 + 2))
    return f"{short(rule.score, most - len(arm) - 2)}: {arm}"


def _legend_height(decision: Decision, others: int | None = None) -> float:
    """Room for the entries of the tested bounds and for so many others: by default, a curve's."""
    others = 3 + decision.adopted if others is None else others
    bounds = len({bound.passed for bound in decision.tested}) + bool(decision.goal.min_gain)
    return LEGEND_ROW * math.ceil((others + bounds * decision.guaranteed) / 2)


def _percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.01 else "<1%"
