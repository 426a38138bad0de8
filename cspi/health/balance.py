"""Whether the score or a covariate tells who was treated."""

from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np
from scipy.special import entr

from cspi.health.finding import Finding
from cspi.health.groups import Lopsided, covariates_of, most_lopsided, score_of
from cspi.health.sample import CERTAIN, UNLIKELY, Sample
from cspi.text import inline, listing

# Gaps between the shares of the two arms that fall in a group. The first is what a normal
# covariate shows when the arms' means are half a standard deviation apart.
_LARGE = 0.2
_TELLS_ALL = 0.95
_NOT_RANDOMISED = (
    "The propensity is fitted, so the result holds only if the score and covariates include "
    "everything that drove both the treatment and the outcome. No check can confirm that."
)


def check(sample: Sample, *, propensity_is_wrong: bool) -> Iterator[Finding]:
    experiment = sample.experiment
    by_column = isinstance(experiment.propensity, np.ndarray)
    if by_column and propensity_is_wrong:
        return
    covariates = experiment.covariates.shape[1]
    found = (
        most_lopsided(sample, column, covariates + 1, against_rest=True)
        # The sample ratio has already followed a propensity column along the score.
        for column in chain([] if by_column else [score_of(sample)], covariates_of(sample))
    )
    groups = [group for group in found if group is not None]
    score = experiment.origin.subject("score")
    telling = [group for group in groups if group.subject != score and _tells_all(sample, group)]
    if covariates:
        yield _treatment_given_away(telling)
    if isinstance(experiment.propensity, str):
        yield Finding("balance", "warning", _NOT_RANDOMISED)
    elif covariates or not by_column:
        balance = _balance([group for group in groups if group not in telling], by_column)
        if balance.status != "pass" or not telling:  # Beside a leak, a pass would be false.
            yield balance


def _tells_all(sample: Sample, group: Lopsided) -> bool:
    """The chance of a perfect match is one in the number of ways to deal out the arms."""
    if group.size < _TELLS_ALL:
        return False
    units = len(sample.rows) if sample.cluster is None else len(np.unique(sample.cluster))
    share = sample.treatment.mean()
    ways = units * (entr(share) + entr(1 - share))
    return bool(max(group.surprise, ways - group.search) > CERTAIN)


def _treatment_given_away(groups: Sequence[Lopsided]) -> Finding:
    if not groups:
        return Finding("treatment leak", "pass", "No covariate gives away the treatment.")
    return Finding(
        "treatment leak",
        "stop",
        f"{groups[0].subject} gives away the treatment: where it is {groups[0].rule}, "
        f"{groups[0].treated:.1%} of rows were treated, and elsewhere it is the other way round."
        f"{_others(groups[1:])} The arms cannot be compared among rows that are alike in it. "
        "Keep only covariates that were known before the treatment was assigned.",
    )


def _balance(groups: Sequence[Lopsided], by_column: bool) -> Finding:
    beyond = " beyond what the propensity explains" if by_column else ""
    groups = sorted(
        (group for group in groups if group.surprise > UNLIKELY),
        key=lambda group: (group.surprise > CERTAIN, group.size),
        reverse=True,
    )
    if not groups:
        return Finding("balance", "pass", f"No column shows an imbalance between the arms{beyond}.")
    worst = groups[0]
    seen = (
        f"{worst.subject} predicts treatment{beyond}: where it is {worst.rule}, "
        f"{worst.treated:.1%} of rows were treated, against {worst.expected:.1%} expected."
        f"{_others(groups[1:])}"
    )
    remedy = (
        "If the chance of treatment varied, give it as a propensity column, or set the propensity "
        'to "fit" (--propensity fit). If groups were assigned together, name the cluster. '
        "Remove any covariate that was measured after the treatment."
    )
    if worst.surprise > CERTAIN and worst.size >= _LARGE:
        return Finding("balance", "stop", f"{seen} A randomised test cannot do that. {remedy}")
    harm = "That is unlikely in a randomised test, and may bias the gain."
    return Finding("balance", "warning", f"{seen} {harm} {remedy}")


def _others(groups: Sequence[Lopsided]) -> str:
    names = [inline(group.subject) for group in groups]
    return f" The same goes for {listing(names, 3)}." if names else ""
