"""Learning whom to treat, and with what, from the tune side alone: a DR-learner.

Each arm's pseudo-outcomes are regressed on the features, once for each fold. The score is the mean
of the folds' models. Each tune row is scored by the one model that did not see it, so that
selection is not misled by rows that the score has learnt.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cspi.arrays import Floats, Ints
from cspi.design.question import Problem, Question
from cspi.design.rankings import learnt_ranking
from cspi.design.split import Side
from cspi.estimation.nuisance.base import Learner, Model, Training
from cspi.estimation.nuisance.crossfit import CrossFit, CrossFitter, Target
from cspi.estimation.nuisance.features import Encoding
from cspi.estimation.nuisance.fitting import Nuisance, find_learner
from cspi.estimation.pseudo_outcomes import pseudo_outcomes
from cspi.policy.learnt import LEARNT_FORMAT, LearntScore
from cspi.policy.menu import Menu
from cspi.policy.quantiles import default_cutoffs
from cspi.text import Label

_ROWS_FOR_IMPORTANCE = 2_000
_COLUMNS_NAMED = 10


def with_learnt_score(problem: Problem, tune: Nuisance, test: Side, learner: object) -> Problem:
    """Learn a score on the tune side, and add its cutoffs to the candidates."""
    experiment, question = problem.experiment, problem.question
    encoding = tune.encoding or Encoding.learn(experiment)
    values = encoding.encode(experiment)
    fitter = CrossFitter(
        effect_learner(learner), encoding, values, experiment.weight, question.seed
    )
    fits = fitter.fit(tune.side, effect_targets(problem, tune), lambda: None)
    means = np.nan_to_num(values).mean(axis=0, dtype=float)
    learnt = learnt_score(encoding, [fit.models for fit in fits], question.labels[1:], means)

    features = experiment.features
    score, arm = learnt_ranks(learnt, features, test, tune.side, fits)
    importance = most_important(learnt, features.take(test.rows[:: sample_step(len(test.rows))]))

    menu = menu_with(question, learnt, default_cutoffs(score[test.rows]))
    bins = menu.locate(features, (score, arm))
    weight_by_bin = menu.weigh(test.take(bins), test.take_any(experiment.weight))
    question = replace(question.with_candidates(menu, weight_by_bin), importance=importance)
    return replace(problem, question=question, bins=bins)


def learnt_ranks(
    learnt: LearntScore, features: pd.DataFrame, test: Side, tune: Side, fits: Sequence[CrossFit]
) -> tuple[Floats, Ints]:
    """Each row's score and the number of its best arm. Tune rows get them from `fits`."""
    score, arm = np.empty(len(features)), np.empty(len(features), dtype=np.intp)
    score[test.rows], arm[test.rows] = learnt.evaluate(features.take(test.rows))
    out_of_fold = np.array([fit.predictions for fit in fits])
    score[tune.rows], arm[tune.rows] = out_of_fold.max(axis=0), out_of_fold.argmax(axis=0)
    return score, arm + 1


def sample_step(rows: int) -> int:
    """How far apart the test rows are on which the columns' importance is measured."""
    return rows // _ROWS_FOR_IMPORTANCE + 1


def most_important(learnt: LearntScore, sample: pd.DataFrame) -> dict[str, float]:
    return dict(list(learnt.importance(sample).items())[:_COLUMNS_NAMED])


def effect_learner(learner: object) -> Learner:
    """A user's own estimator is not used here, because it could be stored only as a pickle."""
    found = find_learner(learner if isinstance(learner, str) else "lightgbm")
    return replace(found, fit=partial(_fit_effect, found))


def _fit_effect(learner: Learner, training: Training) -> Model:
    return learner.fit(replace(training, is_effect=True))


def effect_targets(problem: Problem, tune: Nuisance, totals: Floats | None = None) -> list[Target]:
    """Each treated arm's pseudo-outcomes, on the tune rows that have overlap for it."""
    rows = pseudo_outcomes(problem, tune, from_control=True, stratum_totals=totals)
    effects = np.atleast_2d(rows.metrics[0].pseudo_outcome)
    shape = len(effects), len(problem.experiment)
    values, among = np.zeros(shape), np.zeros(shape, dtype=bool)
    values[:, tune.side.rows] = effects
    among[:, tune.side.rows] = ~(rows.no_overlap | rows.weak_overlap)
    return [Target(f"effect/arm-{at + 1}", values[at], among[at]) for at in range(len(effects))]


def menu_with(question: Question, learnt: LearntScore, cutoffs: Floats) -> Menu:
    menu = question.candidates
    assert isinstance(menu, Menu)
    ranking = learnt_ranking(learnt, question.labels, cutoffs)
    return Menu(menu.baseline_rule, [*menu.rankings, ranking])


def learnt_score(
    encoding: Encoding, models: Sequence[Mapping[int, Model]], arms: Sequence[Label], means: Floats
) -> LearntScore:
    """Average each arm's models over the folds, in the form that is stored and served."""
    features = [
        {"name": name}
        | ({"levels": encoding.levels[at]} if at in encoding.levels else {})
        | ({"order": encoding.orders[name]} if name in encoding.orders else {})
        for at, name in enumerate(encoding.names)
    ]
    effects = [
        {
            "arm": arm,
            **_averaged(encoding, means, [by_fold[fold].export() for fold in sorted(by_fold)]),
        }
        for arm, by_fold in zip(arms, models, strict=True)
    ]
    return LearntScore(
        json.dumps({"format": LEARNT_FORMAT, "features": features, "effects": effects})
    )


def _averaged(
    encoding: Encoding, means: Floats, exports: Sequence[Mapping[str, Any]]
) -> dict[str, Any]:
    starts, folds = [export.get("start", export) for export in exports], len(exports) or 1
    slopes = [start["slopes"] for start in starts if "slopes" in start]
    return {
        "intercept": sum(start.get("intercept", start.get("value")) for start in starts) / folds,
        "terms": encoding.terms(np.sum(slopes, axis=0) / folds if slopes else None, means),
        "trees": [[each["scale"] / folds, each["trees"]] for each in exports if "trees" in each],
    }
