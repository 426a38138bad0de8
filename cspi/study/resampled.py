"""A world made by resampling a real experiment."""

from dataclasses import dataclass

import numpy as np

from cspi.arrays import Bools, Floats, ratio
from cspi.data.experiment import Experiment
from cspi.design.question import pose
from cspi.estimation.nuisance.fitting import fit_unsplit
from cspi.estimation.pseudo_outcomes import pseudo_outcomes
from cspi.policy.cutoffs import NO_ONE
from cspi.settings import Options
from cspi.study.world import Population, World


@dataclass(frozen=True, eq=False)
class _Resampler:
    score: Floats
    treatment: Bools
    outcome: Floats
    predictions: tuple[Floats, ...]
    share: Floats

    def __call__(self, rng: np.random.Generator, rows: int) -> Experiment:
        drawn = rng.choice(len(self.share), rows, p=self.share)
        return Experiment(
            score=self.score[drawn],
            treatment=self.treatment[drawn],
            outcome=self.outcome[drawn],
            predictions=(self.predictions[0][drawn], self.predictions[1][drawn]),
        )


def resampled_world(
    name: str, experiment: Experiment, *, rows: int, scale: float, learner: str, seed: int
) -> World:
    """Draw rows with replacement, by weight, against the baseline of treating no one.

    A resample holds copies of a row on both sides of any fold, so a model fitted to it would be
    scored on rows it has learnt. The outcome models are therefore cross-fitted once, on the
    distinct rows, and each copy carries its row's predictions. The weighted mean of the rows'
    pseudo-outcomes is then exactly what a resample estimates, and serves as the truth.
    """
    problem = pose(experiment, baseline=NO_ONE, method="full-band", seed=seed)
    nuisance = fit_unsplit(problem, learner)
    predictions = nuisance.outcomes(0)
    assert predictions is not None  # full-band always has outcome models
    weight = np.ones(len(experiment)) if experiment.weight is None else experiment.weight
    share = weight / weight.sum()

    scores, level = np.unique(experiment.score, return_inverse=True)
    share_by_score = np.bincount(level, share).astype(float)
    totals = np.bincount(
        level, share * pseudo_outcomes(problem, nuisance).metrics[0].pseudo_outcome
    )
    effects = ratio(totals.astype(float), share_by_score)[np.newaxis]
    cutoffs = problem.question.candidates.cutoffs
    return World(
        name=name,
        rows=rows,
        draw=_Resampler(
            experiment.score, experiment.treatment, experiment.outcome, predictions, share
        ),
        population=Population(scores, share_by_score, effects),
        cutoffs=tuple(cutoffs[np.isfinite(cutoffs)].tolist()),
        options=Options(scale=scale),
    )
