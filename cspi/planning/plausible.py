"""True gain curves that a pilot leaves plausible, with its optimism taken out.

The best-looking cutoff of a noisy curve looks better than it is. So curves are drawn from a
posterior. Under its prior the effect is either nil, or drifts along the score with a size that
is unknown too: a faint curve is then shrunk hard, and a clear one hardly at all.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from cspi.arrays import Floats, Ints, ratio
from cspi.design.question import Question
from cspi.inference.evidence import Evidence

_CHANCE_OF_NO_EFFECT = 0.15
# The effect's possible sizes, in standard errors of the pilot's average effect. Each doubling of
# the size is less likely by a factor of √2.
_SIZES = 2.0 ** np.arange(1, 14, 0.5)
# Effects at scores this far apart, as a share of all units, have correlation 1/e.
_REACH = 0.3


@dataclass(frozen=True, eq=False)
class Plausible:
    """`curves` is draws × metrics × cutoffs, ordered from the hardest to prove to the easiest.

    `noise_root` turns standard normal draws into the errors of an experiment of the pilot's size.
    """

    curves: Floats
    noise_root: Floats

    def between(self, low: float, high: float, count: int) -> Floats:
        """Curves evenly spread between two quantiles of that order."""
        quantiles = low + (high - low) * (np.arange(count) + 0.5) / count
        return self.curves[(quantiles * len(self.curves)).astype(np.intp)]


def draw_plausible(
    pilot: Evidence, usable: Ints, count: int, rng: np.random.Generator
) -> Plausible:
    """Only the `usable` cutoffs are drawn; the others are left at zero."""
    metrics, cutoffs = pilot.estimate.shape
    entries = (np.arange(metrics)[:, np.newaxis] * cutoffs + usable).ravel()
    noise = _noise_covariance(pilot, usable, entries)
    drawn = _posterior(pilot.question, usable, pilot.estimate.ravel()[entries], noise, count, rng)

    se = np.sqrt(np.diag(noise)).reshape(metrics, -1)
    room = ratio(drawn.reshape(count, metrics, -1) - pilot.question.floors, se)
    curves = np.zeros((count, metrics * cutoffs))
    curves[:, entries] = drawn[np.argsort(room.min(axis=1).max(axis=1), kind="stable")]
    noise_root = np.zeros((metrics * cutoffs, len(entries)))
    noise_root[entries] = matrix_root(noise)
    return Plausible(curves.reshape(count, metrics, cutoffs), noise_root)


def _noise_covariance(pilot: Evidence, usable: Ints, entries: Ints) -> Floats:
    """The pilot's covariance, mended where its flaws would pass for evidence of an effect."""
    covariance = pilot.covariance[np.ix_(entries, entries)]
    metrics = len(pilot.estimate)
    if pilot.guard is not None:
        # A stretch of scores in which the small arm saw no event is not as quiet as it looks.
        pooled = pilot.guard.pooled_covariance[np.ix_(entries, entries)]
        own, borrowed = (np.diag(c).reshape(metrics, -1).sum(axis=1) for c in (covariance, pooled))
        widening = np.repeat(np.sqrt(np.maximum(ratio(own, borrowed), 1)), len(usable))
        covariance = pooled * np.outer(widening, widening)

    # Few clusters cannot fill a large matrix, so lean on the correlation of independent rows.
    moved = _moved_share(pilot.question, usable)
    shared = np.minimum.outer(abs(moved), abs(moved)) * (np.outer(moved, moved) > 0)
    of_rows = np.kron(np.eye(metrics), ratio(shared, np.sqrt(abs(np.outer(moved, moved)))))
    se = np.sqrt(np.diag(covariance))
    lean = len(entries) / (len(entries) + pilot.sums.support.units)
    return np.asarray((1 - lean) * covariance + lean * of_rows * np.outer(se, se))


def _posterior(
    question: Question,
    usable: Ints,
    estimate: Floats,
    noise: Floats,
    count: int,
    rng: np.random.Generator,
) -> Floats:
    """Draws × entries. Only the outcome is shrunk: shrinking a guardrail would flatter it."""
    outcome = slice(len(usable))
    moved = _moved_share(question, usable)
    se_of_average = np.sqrt(np.diag(noise)[outcome].sum() / abs(moved).sum())
    prior = _drifting_effect(moved) * se_of_average**2

    # Along these axes the outcome's errors are independent with variance 1, and so is the prior
    # but for its `spreads`.
    strengths, axes = np.linalg.eigh(noise[outcome, outcome])
    real = strengths > 1e-10 * strengths[-1]
    whiten = axes[:, real] / np.sqrt(strengths[real])
    spreads, turn = np.linalg.eigh(whiten.T @ prior @ whiten)
    seen = estimate[outcome] @ whiten @ turn
    kept = _kept_share(seen, np.maximum(spreads, 0), count, rng)
    true = kept * seen + np.sqrt(kept) * rng.standard_normal(kept.shape)

    loading = noise[:, outcome] @ whiten @ turn
    own_errors = rng.standard_normal((count, len(noise))) @ matrix_root(noise - loading @ loading.T)
    drawn: Floats = estimate - (seen - true) @ loading.T - own_errors
    drawn[:, outcome] = true @ loading[outcome].T
    return drawn


def _kept_share(seen: Floats, spreads: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Draws × axes: how much of what was seen is real, under a drawn size of effect."""
    sizes = np.append(0.0, _SIZES)
    belief = (1 - _CHANCE_OF_NO_EFFECT) * _SIZES**-0.5 / (_SIZES**-0.5).sum()
    variance = 1 + np.outer(sizes**2, spreads)
    log_likelihood = -(np.log(variance) + seen**2 / variance).sum(axis=1) / 2
    chances = softmax(np.log(np.append(_CHANCE_OF_NO_EFFECT, belief)) + log_likelihood)
    return 1 - 1 / variance[rng.choice(len(sizes), count, p=chances)]


def _drifting_effect(moved: Floats) -> Floats:
    """The covariance of the gains when the effect has variance 1 and fades over `_REACH`."""

    def twice_integrated(distance: Floats) -> Floats:
        return _REACH * abs(distance) + _REACH**2 * np.expm1(-abs(distance) / _REACH)

    ends = twice_integrated(moved)
    return np.add.outer(ends, ends) - twice_integrated(np.subtract.outer(moved, moved))


def _moved_share(question: Question, usable: Ints) -> Floats:
    return question.treated_share[usable] - question.baseline_share


def matrix_root(covariance: Floats) -> Floats:
    strengths, axes = np.linalg.eigh(covariance)
    return np.asarray((axes * np.sqrt(np.maximum(strengths, 0))) @ axes.T)
