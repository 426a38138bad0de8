"""The effect of treatment within bands of the score, read off a gain curve."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from cspi.arrays import Floats
from cspi.policy.cutoffs import cutoff_label, marked
from cspi.results import Curve
from cspi.text import Mark

MOST_BANDS = 8

# Shares are sums of floats, so two cutoffs that treat the same rows may differ by this much.
_SAME_SHARE = 1e-9


@dataclass(frozen=True)
class Band:
    """The units that the cutoff `wide` treats and `narrow` does not.

    `effect` is their average gain from treatment: net of cost, and turned so that more is better.
    """

    narrow: float
    wide: float
    share: float
    effect: float
    se: float

    def label(self, treat_below: bool) -> str:
        narrow, wide = brief(self.narrow), brief(self.wide)
        if math.isinf(self.narrow):
            return "any" if math.isinf(self.wide) else f"{'≤' if treat_below else '≥'} {wide}"
        if math.isinf(self.wide):
            return f"{'>' if treat_below else '<'} {narrow}"
        return f">{narrow} to {wide}" if treat_below else f"{wide} to <{narrow}"


def brief(cutoff: float) -> str:
    """A cutoff in at most about ten characters, marked if it had to be rounded."""
    exact = cutoff_label(cutoff)
    if isinstance(cutoff, Mark):
        return exact if len(exact) <= 19 else f"{exact[:18]}…"
    return exact if len(exact) <= 10 else f"≈{cutoff:.4g}"


def score_bands(curve: Curve, baseline_share: float | None) -> list[Band]:
    """Bands of about equal size, starting with the units that a cutoff treats first.

    The gains of two cutoffs differ by the effect on the units between them, times their share.
    The baseline is an edge too, unless it is on another score or arm and so is given no share.
    """
    cutoffs, shares = with_baseline(curve, baseline_share)
    gain, covariance = np.append(curve.gain, 0.0), np.pad(curve.covariance, (0, 1))
    edges = spread_evenly(cutoffs, shares, MOST_BANDS + 1)
    bands = []
    for narrow, wide in pairwise(edges):
        share = float(shares[wide] - shares[narrow])
        variance = (
            covariance[wide, wide] + covariance[narrow, narrow] - 2 * covariance[wide, narrow]
        )
        effect = float(gain[wide] - gain[narrow]) / share
        se = math.sqrt(max(variance, 0.0)) / share
        ends = (marked(float(cutoffs[at]), curve.scale) for at in (narrow, wide))
        bands.append(Band(next(ends), next(ends), share, effect, se))
    return bands


def with_baseline(curve: Curve, baseline_share: float | None) -> tuple[Floats, Floats]:
    """A curve's cutoffs and shares, and last the baseline's if it has a share on this curve."""
    if baseline_share is None:
        return curve.cutoffs, curve.treated_share
    return np.append(curve.cutoffs, curve.baseline), np.append(curve.treated_share, baseline_share)


def spread_evenly(cutoffs: Floats, shares: Floats, most: int) -> list[int]:
    """Positions of cutoffs whose shares rise in about equal steps. An infinite end wins a tie."""
    handicap = _SAME_SHARE * np.isfinite(cutoffs)
    chosen: list[int] = []
    for target in np.linspace(shares.min(), shares.max(), most) if len(shares) else ():
        nearest = int(np.argmin(np.abs(shares - target) + handicap))
        if not chosen or shares[nearest] > shares[chosen[-1]] + _SAME_SHARE:
            chosen.append(nearest)
    return chosen
