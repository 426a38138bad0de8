"""The two calls that most users need."""

from collections.abc import Sequence

import numpy as np

from cspi import health, pipeline
from cspi.data.experiment import Experiment
from cspi.design.question import Problem, pose
from cspi.design.split import draw_split, unsplit
from cspi.errors import InputError
from cspi.estimation.nuisance.fitting import (
    find_learner,
    fit_sides,
    given_predictions,
    needs_fitting,
)
from cspi.estimation.pseudo_outcomes import score_rows
from cspi.estimation.summing import sum_scores
from cspi.inference.evidence import Evidence
from cspi.inference.screening import lacks_overlap
from cspi.policy.cutoffs import Cutoffs, cutoff_label
from cspi.results import Curve, Decision
from cspi.settings import Goal, Options


def improve(
    experiment: Experiment,
    *,
    baseline: float | str,
    gamma: float = 0.05,
    method: str = "cspi-mt",
    cutoffs: Cutoffs = None,
    learner: object = "lightgbm",
    seed: int = 0,
    goal: Goal | None = None,
    options: Options | None = None,
) -> Decision:
    """Propose a new cutoff only if the chance that it is worse is at most `gamma`.

    Args:
        baseline: Today's cutoff. `math.inf` or "none" treats no one; `-math.inf` or "all",
            everyone.
        method: "cspi-mt", "cspi" or "full-band"; for comparison "hcpi-t", "hcpi-finite" or "naive".
        cutoffs: The candidates. By default about 50 quantiles of the score, and both ends.
        learner: "lightgbm", "linear" or a scikit-learn estimator.
        seed: Decides the split, the folds and the simulations. Fix it before seeing a result.

    Raises:
        InputError: The data or settings cannot be used, or a health check found a broken
            experiment.
    """
    problem = pose(
        experiment,
        baseline=baseline,
        gamma=gamma,
        method=method,
        cutoffs=cutoffs,
        seed=seed,
        goal=goal,
        options=options,
    )
    warnings = [*experiment.origin.warnings, *health.warnings_or_stop(health.examine(problem))]
    return decide(problem, learner, warnings)


def decide(problem: Problem, learner: object, warnings: Sequence[str] = ()) -> Decision:
    """Algorithm 5, for a problem that has passed its health checks."""
    question = problem.question
    split = pipeline.split_rows(problem)
    estimates = pipeline.estimate(problem, pipeline.fit_nuisances(problem, split, learner))
    selection = pipeline.select_cutoffs(question, estimates.forecast)
    test = pipeline.safety_test(question, estimates.testing, selection)
    return pipeline.final_choice(question, estimates, selection, test, warnings)


def gain_curve(
    experiment: Experiment,
    *,
    baseline: float | str,
    cutoffs: Cutoffs = None,
    learner: object = "lightgbm",
    seed: int = 0,
    goal: Goal | None = None,
    options: Options | None = None,
) -> Curve:
    """Estimate each cutoff's gain over the baseline from all rows. Nothing is tested.

    The arguments are those of `improve`. Cutoffs come back in the order given. One without
    overlap is refused if it was named, and left out if it is a default.
    """
    problem = pose(
        experiment, baseline=baseline, cutoffs=cutoffs, seed=seed, goal=goal, options=options
    )
    question = problem.question
    if needs_fitting(problem):
        split = draw_split(experiment, question.options, seed, tune_and_test=False)
        nuisance = fit_sides(problem, split, find_learner(learner))["all"]
    else:
        nuisance = given_predictions(problem, unsplit(len(experiment)))
    sums = sum_scores(question.grid, score_rows(problem, nuisance), guard=False)
    evidence = Evidence(question, sums)
    if cutoffs is None:
        return evidence.curve()
    if len(refused := question.grid.cutoffs[lacks_overlap(sums.support)]):
        raise InputError(
            f"The gain cannot be estimated at {', '.join(map(cutoff_label, refused))}: between "
            "there and the baseline lie rows that had no real chance of the other arm (no "
            "overlap). Name cutoffs nearer the baseline, or randomise treatment for those scores."
        )
    return evidence.curve(among=np.ones(len(question.grid), dtype=bool))
