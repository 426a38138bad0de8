"""The calls of the library: decide, describe and plan."""

from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from datetime import date
from itertools import compress

import numpy as np

from cspi import health, pipeline
from cspi.data.experiment import Experiment
from cspi.design.question import Problem, pose
from cspi.errors import InputError
from cspi.estimation.nuisance.fitting import fit_unsplit
from cspi.estimation.pseudo_outcomes import pseudo_outcomes
from cspi.estimation.summing import sum_rows
from cspi.inference.evidence import Evidence
from cspi.inference.screening import lacks_overlap
from cspi.planning.outlook import Plan, plan_from, require_plain
from cspi.planning.sizes import read_sizes
from cspi.policy.cutoffs import Cutoffs, cutoff_label
from cspi.policy.rule import Rule
from cspi.results import Curve, Decision
from cspi.settings import Goal, Options, Settings
from cspi.text import Label


def improve(
    experiment: Experiment,
    *,
    baseline: float | str | date | Rule,
    gamma: float = Settings.gamma,
    method: str = Settings.method,
    cutoffs: Cutoffs = None,
    learner: object = Settings.learner,
    seed: int = Settings.seed,
    goal: Goal | None = None,
    options: Options | None = None,
    baseline_arm: Label | None = None,
    learn_score: bool = False,
) -> Decision:
    """Propose a new cutoff only if the chance that it is worse is at most `gamma`.

    Args:
        experiment: The rows.
        baseline: Today's cutoff. `math.inf` or "none" treats no one; `-math.inf` or "all",
            everyone. It may also be an earlier decision's `rule`. On a score of dates or ordered
            categories, it and the `cutoffs` are dates or labels.
        gamma: The allowed chance of adopting a cutoff that is no better.
        method: "cspi-mt", "cspi" or "full-band"; for comparison "hcpi-t", "hcpi-finite" or "naive".
        cutoffs: The candidates. By default about 50 quantiles of the score, and both ends.
        learner: "lightgbm", "linear" or a scikit-learn estimator.
        seed: Decides the split, the folds and the simulations. Fix it before seeing a result.
        goal: What makes one rule better than another. By default, a higher mean outcome.
        options: The method's dials.
        baseline_arm: The arm that today's cutoff gives, when there are several.
        learn_score: Learn whom to treat, and with what, on the tune side, and test that on the
            rest. A score of your own must never have been trained on these rows' outcomes.

    Raises:
        InputError: The data or settings cannot be used, or a health check found a broken
            experiment.

    Examples:
        Treatment helps above a score of 0, and harms below it.

        >>> import numpy as np
        >>> import cspi
        >>> rng = np.random.default_rng(0)
        >>> score, treated = rng.uniform(-2, 2, 5000), rng.random(5000) < 0.5
        >>> outcome = treated * score + rng.normal(size=5000)
        >>> experiment = cspi.Experiment(score=score, treatment=treated, outcome=outcome)
        >>> decision = cspi.improve(experiment, baseline="none", cutoffs=[-1, 0, 1])
        >>> decision.adopted, str(decision.rule)
        (True, 'those with score >= 0')
    """
    problem = pose(
        experiment,
        baseline=baseline,
        baseline_arm=baseline_arm,
        learn_score=learn_score,
        cutoffs=cutoffs,
        gamma=gamma,
        method=method,
        seed=seed,
        goal=goal,
        options=options,
    )
    if not problem.question.options.lean:
        cautions = _examine(problem)
        return pipeline.decide(pipeline.estimate(problem, learner), *cautions)
    with ThreadPoolExecutor(1) as pool:  # On large data, the checks run beside the fits.
        checks = pool.submit(_examine, problem)
        try:
            estimates = pipeline.estimate(problem, learner)
        finally:
            cautions = checks.result()  # A stop explains more than a failed fit would.
    return pipeline.decide(estimates, *cautions)


def gain_curve(
    experiment: Experiment,
    *,
    baseline: float | str | date,
    cutoffs: Cutoffs = None,
    learner: object = Settings.learner,
    seed: int = Settings.seed,
    goal: Goal | None = None,
    options: Options | None = None,
) -> Curve:
    """Estimate each cutoff's gain over the baseline from all rows. Nothing is tested.

    The arguments are those of `improve`. Cutoffs come back in the order given. One without
    overlap is refused if it was named, and left out if it is a default.

    Examples:
        With the `experiment` of `improve`'s example:

        >>> curve = cspi.gain_curve(experiment, baseline="none", cutoffs=[1, 0, -1])
        >>> curve.gain.round(1).tolist()
        [0.4, 0.5, 0.4]
    """
    problem = pose(
        experiment, baseline=baseline, cutoffs=cutoffs, seed=seed, goal=goal, options=options
    )
    if not (question := problem.question).is_plain:
        raise InputError(
            "gain_curve describes one score and two arms. For challengers or several arms, "
            "cspi.improve(...).curves has a curve for each."
        )
    rows = pseudo_outcomes(problem, fit_unsplit(problem, learner))
    sums = sum_rows(question.candidates, rows, guard=False)
    evidence = Evidence(question, sums)
    if cutoffs is None:
        return evidence.curve()
    lacking = compress(question.candidates.rules, lacks_overlap(sums.support))
    if refused := [rule.cutoff for rule in lacking]:
        raise InputError(
            f"The gain cannot be estimated at {', '.join(map(cutoff_label, refused))}: between "
            "there and the baseline lie rows that had no real chance of the other arm (no "
            "overlap). Name cutoffs nearer the baseline, or randomise treatment for those scores."
        )
    return evidence.curve(among=np.ones(len(question.candidates), dtype=bool))


def plan(
    experiment: Experiment,
    *,
    baseline: float | str | date,
    sizes: Iterable[int] | None = None,
    gamma: float = Settings.gamma,
    method: str = Settings.method,
    cutoffs: Cutoffs = None,
    learner: object = Settings.learner,
    seed: int = Settings.seed,
    goal: Goal | None = None,
    options: Options | None = None,
) -> Plan:
    """Forecast what `improve` would decide on a new, larger experiment like this pilot.

    `sizes` are numbers of rows: by default 1, 2, 4 and 10 times the pilot's, and the size that
    would settle the question. The other arguments are those of `improve`.

    Examples:
        With the `experiment` of `improve`'s example as the pilot:

        >>> plan = cspi.plan(experiment, baseline=0.5, cutoffs=[0], sizes=[500, 20_000])
        >>> [outlook.chance > 0.8 for outlook in plan.outlooks]
        [False, True]
    """
    wanted = None if sizes is None else read_sizes(sizes)
    problem = pose(
        experiment,
        baseline=baseline,
        cutoffs=cutoffs,
        gamma=gamma,
        method=method,
        seed=seed,
        goal=goal,
        options=options,
    )
    require_plain(problem.question)
    warnings, doubts = _examine(problem)
    return plan_from(
        pipeline.estimate(problem, learner), len(experiment), wanted, [*doubts, *warnings]
    )


def _examine(problem: Problem) -> tuple[list[str], list[str]]:
    """Run the health checks, and give their warnings and their doubts, or raise their stops."""
    findings = health.examine(problem)
    warnings = [*problem.experiment.origin.warnings, *health.warnings_or_stop(findings)]
    return warnings, health.messages(findings, "doubt")
