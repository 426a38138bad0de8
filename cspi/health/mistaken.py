"""Recognising two misreadings of the propensity: as the chance of the arm that a row was in, and as
the chance of treatment among all arms when some were dropped.

Weighted by one over their chance of being in it, an arm's rows add up to all the units that were
assigned, those of dropped arms included. That shows whose chance a propensity really is.
"""

import numpy as np

from cspi.arrays import Floats, ratio
from cspi.data.experiment import Experiment

_ERRORS = 3.5


def likely_mistake(experiment: Experiment) -> str | None:
    """The code of the mistake that explains a propensity which does not fit, if one does."""
    treated, kept = experiment.treatment, len(experiment)
    stated = np.broadcast_to(np.asarray(experiment.propensity, dtype=float), kept)
    dropped = sum(experiment.origin.other_arms.values())

    def errors(weights: Floats, absent: int) -> float:
        """By how many standard errors the weights' sum misses the kept and `absent` units."""
        excess = weights - 1
        if experiment.cluster is not None:
            excess = np.bincount(experiment.cluster, excess).astype(float)
        return float(abs(excess.sum() - absent) / np.sqrt(excess @ excess + absent + 1))

    of_treated, of_controls = (ratio(arm.astype(float), stated) for arm in (treated, ~treated))
    if errors(of_treated, dropped) > _ERRORS:
        return None
    as_meant = errors(ratio((~treated).astype(float), 1 - stated), 0)
    is_column = isinstance(experiment.propensity, np.ndarray)
    if is_column and errors(of_controls, dropped) < min(_ERRORS, as_meant - 1):
        return "ratio_of_arm_taken"
    if errors(of_treated, dropped) < errors(of_treated, 0) - 1:
        return "ratio_among_all_arms"
    return None
