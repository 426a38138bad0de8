"""The critical value of a one-sided sup-t band."""

import math

import numpy as np
from scipy.special import ndtri

from cspi.arrays import Floats, Singles, ratio

_LEAST_TAIL_DRAWS = 10
_BLOCK_DRAWS = 10_000


def normal_quantile(gamma: float) -> float:
    return float(-ndtri(gamma))


def draw_errors(
    covariance: Floats, metrics: int, simulations: int, rng: np.random.Generator
) -> Singles:
    """Cutoffs × simulations: each cutoff's largest standardised error over the metrics."""
    per_se = ratio(np.array(1.0), np.sqrt(np.diag(covariance)))
    strengths, axes = np.linalg.eigh(covariance * np.outer(per_se, per_se))
    # The symmetric root exists for a singular matrix, and is the same on every machine.
    root = ((axes * np.sqrt(np.maximum(strengths, 0))) @ axes.T).astype(np.float32)
    blocks = []
    for start in range(0, simulations, _BLOCK_DRAWS):
        size = min(_BLOCK_DRAWS, simulations - start)
        errors = root @ rng.standard_normal((len(root), size), dtype=np.float32)
        blocks.append(errors.reshape(metrics, -1, size).max(axis=0))
    return np.hstack(blocks)


def critical_value(maxima: Singles, bounds: int, gamma: float) -> float:
    """The 1 - γ quantile of the largest of `bounds` standardised errors.

    The paper prints the γ quantile of the minimum, which is this number with the wrong sign.
    The true value lies between the single bound's and Bonferroni's, so noise may not take it
    outside; and where γ is too small for the draws to resolve, Bonferroni's is used.
    """
    single, bonferroni = normal_quantile(gamma), normal_quantile(gamma / bounds)
    beyond = math.floor(gamma * (len(maxima) + 1))
    if beyond < _LEAST_TAIL_DRAWS:
        return bonferroni
    return min(max(float(np.partition(maxima, -beyond)[-beyond]), single), bonferroni)
