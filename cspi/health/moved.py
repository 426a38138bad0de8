"""Doubts that the scores and covariates were known before the treatment.

A column that the treatment has moved differs between the arms. A rule on it, or an adjustment for
it, then compares unlike units. So does a column that drove the assignment without being declared.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from cspi.health.finding import Finding, found
from cspi.health.groups import Lopsided, SampledColumn
from cspi.health.sample import UNLIKELY, Sample

_ROWS_OF_PRIOR = 50  # A band's mean outcome is shrunk as if this many rows had the overall mean.


class Prognosis:
    """A rough prediction of the outcome, which adds up each column's mean outcome by band.

    One test of its balance replaces one for each column, and sees what adjusting would change.
    """

    def __init__(self, sample: Sample) -> None:
        self._sample, self._total = sample, np.zeros(len(sample.rows))
        self._weighted_residual = sample.weight * sample.residual
        self._prior = _ROWS_OF_PRIOR * sample.weight.mean()
        self._leaning: dict[str, float] = {}

    def add(self, column: SampledColumn) -> None:
        sample, (band, count) = self._sample, column.bands
        weight, residual, excess = (
            np.bincount(band, values, count)
            for values in (sample.weight, self._weighted_residual, sample.excess)
        )
        mean = residual / (weight + self._prior)
        self._total += mean[band]
        self._leaning[column.subject] = float(mean @ excess)

    def culprit(self) -> str | None:
        """The column that leans most, if the arms' predicted outcomes differ beyond chance."""
        contrast = self._total - np.average(self._total, weights=self._sample.weight)
        if self._sample.surprise(contrast) - self._sample.allowance < UNLIKELY:
            return None
        sign = np.sign(contrast @ self._sample.excess)
        return max(self._leaning, key=lambda subject: sign * self._leaning[subject])


def check(
    sample: Sample, scores: Sequence[str], lopsided: Sequence[Lopsided], prognosis: Prognosis
) -> Iterator[Finding]:
    """Judge what the balance check has gathered. `scores` are the subjects of the scores."""
    uneven = [group.subject for group in lopsided if group.surprise - sample.allowance > UNLIKELY]
    if isinstance(sample.experiment.propensity, str):
        # Whatever picks units for treatment in real life shows in more than their score.
        if uneven and set(uneven) <= set(scores):
            yield found("before treatment", "doubt", "only_score_predicts", subject=uneven[0])
        return
    subject = next((each for each in uneven if each in scores), None) or prognosis.culprit()
    if subject is None:
        yield found("before treatment", "pass", "arms_alike")
    else:
        code = "score_moved" if subject in scores else "covariate_moved"
        yield found("before treatment", "doubt", code, subject=subject)
