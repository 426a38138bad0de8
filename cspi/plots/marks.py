"""What is drawn on the axes. Estimates are lines and hollow marks; tested bounds are solid."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from cspi.arrays import Floats
from cspi.plots.bands import Band, brief, spread_evenly, with_baseline
from cspi.plots.canvas import CHARACTER, DESCRIBED, DESCRIBED_FILL, FAILED, INK, MUTED, PASSED, TEXT
from cspi.policy.cutoffs import marked
from cspi.policy.rule import Rule
from cspi.results import Bound, Curve, Decision

# A descriptive range holds the truth 95 times in 100 at one point, chosen beforehand.
RANGE_IN_SE = 1.96
_RANGE = "95% range, untested"


def baseline_share_on(decision: Decision, curve: Curve) -> float | None:
    """The baseline's share, if it is a point of this curve. Another score's curve passes it by."""
    return decision.baseline_share if _is_on(decision, curve, decision.baseline_rule) else None


def points(curve: Curve, baseline_share: float | None) -> tuple[Floats, Floats, Floats]:
    """Shares, gains and standard errors from left to right, with the baseline if it has a share."""
    shares = with_baseline(curve, baseline_share)[1]
    order = np.argsort(shares, kind="stable")
    return shares[order], np.append(curve.gain, 0.0)[order], np.append(curve.se, 0.0)[order]


def tested_shares(decision: Decision) -> dict[Bound, float]:
    """The share that each tested rule treats, or NaN if no curve holds the rule."""
    curves = list(decision.curves or [decision.curve])
    curves += [decision.tuning.test] if decision.tuning else []
    shares = {
        rule.key: share
        for curve in curves
        for rule, share in zip(decision.rules_on(curve), curve.treated_share.tolist(), strict=True)
    }
    return {bound: shares.get(decision.rule_of(bound).key, np.nan) for bound in decision.tested}


def draw_estimate(axes: Axes, curve: Curve, baseline_share: float | None) -> None:
    shares, gain, se = points(curve, baseline_share)
    axes.plot(shares, gain, color=DESCRIBED, linewidth=1.4, label="Estimate")
    axes.fill_between(
        shares,
        gain - RANGE_IN_SE * se,
        gain + RANGE_IN_SE * se,
        facecolor=DESCRIBED_FILL,
        edgecolor=DESCRIBED,
        linestyle=":",
        linewidth=0.7,
        label=_RANGE,
    )


def draw_bounds(axes: Axes, decision: Decision, curve: Curve, shares: dict[Bound, float]) -> None:
    """Mark the bounds of the rules on one curve. `shares` is from `tested_shares`."""
    if not decision.guaranteed:
        return
    tested = [
        bound for bound in decision.tested if _is_on(decision, curve, decision.rule_of(bound))
    ]
    crowd = len(tested) * (2 if len(decision.curves) > 1 else 1)
    size = 6 if crowd <= 15 else 4.5 if crowd <= 60 else 3.5 if crowd <= 120 else 2.5
    for passed, marker, color in ((True, "^", PASSED), (False, "X", FAILED)):
        if bounds := [bound for bound in tested if bound.passed == passed]:
            mark(
                axes,
                [shares[bound] for bound in bounds],
                [bound.lower_bound for bound in bounds],
                marker=marker,
                color=color,
                markersize=size,
                markeredgewidth=0,
                label=f"Tested bound: {'passed' if passed else 'failed'}",
            )
    if least := decision.goal.min_gain:
        axes.axhline(least, color=INK, linewidth=0.8, linestyle="--", label="Least gain wanted")


def _is_on(decision: Decision, curve: Curve, rule: Rule) -> bool:
    """No one, and with one treated arm everyone, is the same rule on every score."""
    may_be = np.isinf(rule.cutoff) or rule.ranks_like(decision.rule_at(curve, 0.0))
    return may_be and decision.rule_at(curve, rule.cutoff).key == rule.key


def draw_policies(axes: Axes, decision: Decision, curve: Curve) -> None:
    today = [decision.baseline_share]
    mark(axes, today, [0.0], marker="s", color=INK, markersize=6, label="Today (baseline)")
    if decision.adopted and _is_on(decision, curve, decision.rule):
        axes.axvline(decision.treated_share, color=INK, linewidth=0.6, linestyle=(0, (1, 2)))
        ring(axes, [decision.treated_share], [decision.gain], size=9, label="Proposed cutoff")


def draw_bands(axes: Axes, bands: Sequence[Band]) -> None:
    rows, effect = range(len(bands)), np.array([band.effect for band in bands])
    reach = RANGE_IN_SE * np.array([band.se for band in bands])
    axes.axvline(0, color=MUTED, linewidth=0.7)
    mark(axes, effect.tolist(), rows, marker="o", color=DESCRIBED, mfc="white", label="Estimate")
    axes.hlines(rows, effect - reach, effect + reach, DESCRIBED, ":", label=_RANGE, linewidth=1.4)


def ring(axes: Axes, x: Sequence[float], y: Sequence[float], *, size: float, label: str) -> None:
    mark(axes, x, y, marker="o", color=INK, markersize=size, fillstyle="none", label=label)


def mark(axes: Axes, x: Sequence[float], y: Sequence[float], **style: Any) -> None:
    axes.plot(x, y, linestyle="none", zorder=3, **style)


def name_cutoffs(axes: Axes, rule: Rule, curve: Curve, baseline_share: float | None) -> None:
    """Above the plot, as many cutoffs as fit, each at the share that it treats, `rule`'s first."""
    cutoffs, shares = with_baseline(curve, baseline_share)
    low, high = axes.get_xlim()
    inches = axes.bbox.width / axes.figure.dpi / (high - low)
    spread = spread_evenly(cutoffs, shares, 6)
    order = [*np.flatnonzero(cutoffs == rule.cutoff), *spread[:1], *spread[-1:], *spread[1:-1]]
    placed: dict[float, str] = {}
    for cutoff, share in zip(cutoffs[order], shares[order], strict=True):
        text = brief(marked(float(cutoff), curve.scale))
        if all(
            abs(share - at) * inches > CHARACTER * (len(text) + len(other) + 2) / 2
            for at, other in placed.items()
        ):
            placed[float(share)] = text
    axes.xaxis.remove_overlapping_locs = False
    axes.tick_params(
        axis="x", which="minor", top=True, labeltop=True, bottom=False, labelbottom=False, length=3
    )
    axes.set_xticks(list(placed), list(placed.values()), minor=True, **TEXT)
