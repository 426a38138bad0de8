"""Learning a score from the tune rows of all partitions, by `cspi.estimation.learning`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from cspi.arrays import Floats
from cspi.design.question import Problem
from cspi.design.split import SideName
from cspi.estimation import learning
from cspi.estimation.nuisance.base import Model
from cspi.estimation.nuisance.crossfit import Target
from cspi.policy.learnt import LearntScore
from cspi.policy.menu import Menu
from cspi.tasks.partitioned import fitting
from cspi.tasks.partitioned.briefing import Seated, SeatedPart
from cspi.tasks.partitioned.ordering import OrderedValues, Tally, tally_of
from cspi.tasks.partitioned.posing import binned
from cspi.tasks.partitioned.workers import Workers


@dataclass(frozen=True, eq=False)
class Learnt:
    """The score, the folds' models of each arm's effect, and the menu that has its cutoffs."""

    score: LearntScore
    models: Mapping[str, Mapping[int, Model]]
    menu: Menu
    importance: Mapping[str, float]

    def binned(self, part: SeatedPart) -> Problem:
        """A part's problem, with the learnt score among its candidates."""
        tune, features = part.split["tune"], part.problem.experiment.features
        fits = [
            part.fitter.apply(tune, Target(name, np.empty(0)), by_fold)
            for name, by_fold in self.models.items()
        ]
        ranks = learning.learnt_ranks(self.score, features, part.split["test"], tune, fits)
        question = replace(part.problem.question, candidates=self.menu)
        return replace(part.problem, question=question, bins=self.menu.locate(features, ranks))


def learn(workers: Workers, seated: Seated, learner: object, range_rows: int) -> Learnt:
    """Fit the effects on the tune side. The test side lends only its features, for the cutoffs."""
    briefing, question = seated.briefing, seated.briefing.whole.question
    fits = fitting.fits_needed(fitting.count_rows(workers, seated, _effects), ["tune"])
    models = fitting.fit_models(workers, seated, _effects, fits, learning.effect_learner(learner))
    described = seated.submit_each(workers, _describe_features, seated.rows_before)
    sums, samples = zip(*workers.gather(described, "partitions described"), strict=True)
    means = np.sum(sums, axis=0) / briefing.sizes["all"]
    by_arm: Sequence[Mapping[int, Model]] = list(models["tune"].values())
    score = learning.learnt_score(briefing.encoding, by_arm, question.labels[1:], means)
    job = seated.on_part(partial(_test_scores, score))
    ordered = OrderedValues(workers, job, seated.partitions, seated.seats, range_rows=range_rows)
    menu = learning.menu_with(question, score, ordered.default_cutoffs())
    return Learnt(score, models["tune"], menu, learning.most_important(score, pd.concat(samples)))


def _effects(part: SeatedPart) -> dict[SideName, list[Target]]:
    totals, tune = part.briefing.stratum_totals.get("tune"), part.nuisances("tune")["tune"]
    return {"tune": learning.effect_targets(binned(part.problem), tune, totals)}


def _describe_features(
    part: SeatedPart, before: Mapping[SideName, int]
) -> tuple[Floats, pd.DataFrame]:
    """The sum of each encoded feature, and the part's share of the sample for their importance."""
    rows = part.spaced("test", learning.sample_step(part.briefing.sizes["test"]), before)
    sums = np.nan_to_num(part.fitter.values).sum(axis=0, dtype=float)
    return sums, part.problem.experiment.features.take(rows)


def _test_scores(score: LearntScore, part: SeatedPart) -> Tally:
    features = part.problem.experiment.features
    return tally_of(score.evaluate(features.take(part.split["test"].rows))[0])
