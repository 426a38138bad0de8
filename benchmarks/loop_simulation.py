"""How often repeated reviews and ramps go wrong: `python -m benchmarks.loop_simulation`."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from cspi import Experiment, Goal, Guardrail
from cspi.design.question import pose
from cspi.inference import ramp
from cspi.study.replicates import Cell, Replicate
from cspi.study.world import KEEP
from cspi.tasks.config.checked import Config
from cspi.tasks.config.sections import RolloutRules
from cspi.tasks.rollout.gate.budget import as_scheduled
from cspi.tasks.rollout.journal.state import State

GAMMA, REVIEWS = 0.05, 12
ROWS_PER_REVIEW = 1_000
CUTOFFS = np.linspace(0, 0.9, 10)
USELESS = {
    "normal outcome, 50% treated": (0.5, lambda rng, rows: rng.normal(size=rows)),
    "5% convert, 90% treated": (0.9, lambda rng, rows: (rng.random(rows) < 0.05) * 1.0),
}

ROWS_PER_CHECK, MOST_CHECKS = 2_000, 8
PROMISED_GAIN = 0.1
# The true gain in the outcome, and in a guardrail with a margin of 0.1 if there is one.
CANDIDATES = {
    "as promised": (0.1, None),
    "half as good": (0.05, None),
    "useless": (0.0, None),
    "a little harmful": (-0.05, None),
    "as harmful as promised good": (-0.1, None),
    "very harmful": (-0.3, None),
    "as promised, guardrail at twice its margin": (0.1, -0.2),
}


def adoptions(
    world: str, replicates: int, methods: Sequence[str] = ("cspi-mt", "full-band")
) -> dict[tuple[str, bool], float]:
    """The share of years with any adoption, by method and by whether the reviews share γ."""
    columns = dict.fromkeys(("data", "score", "treatment", "outcome"), "x")
    settings = columns | {"baseline": "none", "gamma": GAMMA, "schedule": {"reviews": REVIEWS}}
    scheduled = as_scheduled(Config(settings), State("useless"))
    cells = {
        (method, shared): Cell(method, True, scheduled.gamma if shared else GAMMA)
        for method in methods
        for shared in (True, False)
    }
    share, draw = USELESS[world]
    adopted = Counter(dict.fromkeys(cells, 0))
    for replicate in range(replicates):
        rng, rows = np.random.default_rng([1, replicate]), REVIEWS * ROWS_PER_REVIEW
        score, treated, outcome = rng.random(rows), rng.random(rows) < share, draw(rng, rows)
        open_cells = dict(cells)
        for seen in range(ROWS_PER_REVIEW, rows + 1, ROWS_PER_REVIEW):
            experiment = Experiment(
                score=score[:seen],
                treatment=treated[:seen],
                outcome=outcome[:seen],
                propensity=share,
                predictions=(np.full(seen, outcome[:seen].mean()),) * 2,
            )
            problem = pose(
                experiment,
                baseline="none",
                cutoffs=CUTOFFS,
                seed=replicate,
                options=scheduled.options,
            )
            review = Replicate(problem, list(cells.values()), "linear")
            for key in [key for key, cell in open_cells.items() if review.choice(cell) != KEEP]:
                adopted[key] += 1
                del open_cells[key]
    return {key: count / replicates for key, count in adopted.items()}


def ramp_ends(
    gain: float, guardrail_gain: float | None, replicates: int
) -> dict[tuple[str, float], float]:
    """The share of ramps that end each way: (verdict, the stage's share)."""
    ends = Counter(
        _one_ramp(np.random.default_rng([2, replicate]), gain, guardrail_gain)
        for replicate in range(replicates)
    )
    return {end: count / replicates for end, count in sorted(ends.items())}


def _one_ramp(
    rng: np.random.Generator, gain: float, guardrail_gain: float | None
) -> tuple[str, float]:
    """From treating no one to treating the upper half. Each check adds rows to its stage's log."""
    rules = RolloutRules()
    goal = Goal(guardrails=[] if guardrail_gain is None else [Guardrail("guardrail", 0.1)])
    for stage, share in enumerate(rules.stages[:-1]):
        rows = ROWS_PER_CHECK * MOST_CHECKS
        score = rng.random(rows)
        propensity = share * (score >= 0.5)
        treated = rng.random(rows) < propensity
        outcome = 2 * gain * treated + rng.normal(size=rows)
        other = 2 * (guardrail_gain or 0) * treated + rng.normal(size=rows)
        for check in range(1, MOST_CHECKS + 1):
            seen = check * ROWS_PER_CHECK
            experiment = Experiment(
                score=score[:seen],
                treatment=treated[:seen],
                outcome=outcome[:seen],
                propensity=propensity[:seen],
                predictions=(np.zeros(seen),) * 2,
                guardrails={"guardrail": other[:seen]} if goal.guardrails else None,
            )
            problem = pose(
                experiment, baseline="none", cutoffs=[0.5], method="full-band", goal=goal
            )
            occasion = ramp.Occasion(
                stage=stage,
                stages=len(rules.stages),
                check=check,
                gamma=rules.gamma,
                promised_gain=PROMISED_GAIN,
            )
            verdict, _ = ramp.judge(ramp.contrast(problem, "linear"), occasion)
            if verdict != "hold":
                break
        if verdict != "advance":
            return verdict, share
    return "complete", 1.0


if __name__ == "__main__":
    for name in USELESS:
        print(name, adoptions(name, 400), flush=True)
    for name, gains in CANDIDATES.items():
        print(name, ramp_ends(*gains, 400), flush=True)
