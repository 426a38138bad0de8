"""Whether the score or a covariate tells who was treated."""

from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np
from scipy.special import entr

from cspi.health.finding import Finding, found
from cspi.health.groups import Lopsided, covariates_of, most_lopsided, score_of
from cspi.health.sample import CERTAIN, UNLIKELY, Sample

# Gaps between the shares of the two arms that fall in a group. The first is what a normal
# covariate shows when the arms' means are half a standard deviation apart.
_LARGE = 0.2
_TELLS_ALL = 0.95


def check(sample: Sample, *, propensity_is_wrong: bool) -> Iterator[Finding]:
    experiment = sample.experiment
    by_column = isinstance(experiment.propensity, np.ndarray)
    if by_column and propensity_is_wrong:
        return
    covariates = experiment.covariates.shape[1]
    lopsided = (
        most_lopsided(sample, column, covariates + 1, against_rest=True)
        # The sample ratio has already followed a propensity column along the score.
        for column in chain([] if by_column else [score_of(sample)], covariates_of(sample))
    )
    groups = [group for group in lopsided if group is not None]
    score = experiment.origin.subject("score")
    telling = [group for group in groups if group.subject != score and _tells_all(sample, group)]
    if telling:
        yield found("treatment leak", "stop", "treatment_leak", **_numbers(telling))
    elif covariates:
        yield found("treatment leak", "pass", "no_treatment_leak")
    if isinstance(experiment.propensity, str):
        yield found("balance", "warning", "not_randomised")
    elif covariates or not by_column:
        balance = _balance([group for group in groups if group not in telling], by_column)
        if balance.status != "pass" or not telling:  # Beside a leak, a pass would be false.
            yield balance


def _tells_all(sample: Sample, group: Lopsided) -> bool:
    """Whether a group is all but one whole arm, which only one way to deal the arms would give."""
    if group.size < _TELLS_ALL:
        return False
    units = len(sample.rows) if sample.cluster is None else len(np.unique(sample.cluster))
    share = sample.treatment.mean()
    ways = units * (entr(share) + entr(1 - share))
    return bool(max(group.surprise, ways - group.search) > CERTAIN)


def _balance(groups: Sequence[Lopsided], by_column: bool) -> Finding:
    groups = sorted(
        (group for group in groups if group.surprise > UNLIKELY),
        key=lambda group: (group.surprise > CERTAIN, group.size),
        reverse=True,
    )
    if not groups:
        return found("balance", "pass", "balanced", by_column=by_column)
    seen = _numbers(groups) | {"by_column": by_column}
    if groups[0].surprise > CERTAIN and groups[0].size >= _LARGE:
        return found("balance", "stop", "certain_imbalance", **seen)
    return found("balance", "warning", "unlikely_imbalance", **seen)


def _numbers(groups: Sequence[Lopsided]) -> dict[str, Any]:
    """The first group in full, and the columns of the others."""
    return vars(groups[0]) | {"others": [group.subject for group in groups[1:]]}
