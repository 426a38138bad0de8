"""Plans set against the experiments that they forecast.

`python -m benchmarks.plan_calibration` prints the tables in docs/plan.md. Each trial draws a
world, plans from a pilot, and reviews new rows from the same world. The worlds' shapes and sizes
are not those of the plan's prior.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

import cspi
from cspi.arrays import Floats
from cspi.planning.outlook import plan_from
from cspi.planning.rehearsal import Rehearsal
from cspi.study.replicates import Cell, Replicate, run_replicates
from cspi.study.world import KEEP, Population, World

PILOT_ROWS, MULTIPLE = 2_000, 4
SCORES = (np.arange(1_000) + 0.5) / 1_000
SHAPES = {
    "nil": lambda score: 0 * score,
    "harmful": lambda score: 0 * score - 0.5,
    "flat": lambda score: 0 * score + 0.5,
    "rising": lambda score: 4 * score - 2,
    "top tenth": lambda score: 2.0 * (score >= 0.9),
    "top half": lambda score: np.where(score >= 0.5, 1.0, -0.5),
}
DESIGNS = ("plain", "weights", "clusters", "goal")


def draw_rows(
    effect: Callable[[Floats], Floats], design: str, rng: np.random.Generator, rows: int
) -> cspi.Experiment:
    """The outcome's spread is 1. "goal" has a cost, and a guardrail that treating all breaks."""
    score, treated, noise = rng.random(rows), rng.random(rows) < 0.5, rng.normal(size=rows)
    more = {}
    if design == "weights":
        treated, more = rng.random(rows) < 0.8, {"weight": rng.lognormal(0, 0.7, rows)}
    if design == "clusters":
        cluster = np.arange(rows) // 40
        treated, more = treated[cluster], {"cluster": cluster}
        noise = 0.2 * rng.normal(size=rows)[cluster] + 0.98 * noise
    if design == "goal":
        noise = noise + 0.3 * treated
        more = {"cost": 0.3, "guardrails": {"rail": rng.normal(size=rows) - 0.15 * treated}}
    return cspi.Experiment(
        score=score,
        treatment=treated,
        outcome=treated * effect(score) + noise,
        predictions=(np.zeros(rows), np.zeros(rows)),
        **more,
    )


def make_world(shape: str, size: float, design: str, rows: int) -> World:
    def effect(score: Floats) -> Floats:
        return size * SHAPES[shape](score)

    return World(
        name=f"{design} {rows}",
        rows=rows,
        draw=lambda rng, rows: draw_rows(effect, design, rng, rows),
        population=Population(SCORES, np.full(1_000, 0.001), effect(SCORES)[np.newaxis]),
        cutoffs=tuple(np.arange(20) / 20),
        goal=cspi.Goal(guardrails=[cspi.Guardrail("rail", 0.12)] * (design == "goal")),
        options=cspi.Options(simulations=1_000),
    )


def trial(number: int, method: str, *, settle: bool = False, seed: int = 0) -> dict[str, Any]:
    rng = np.random.default_rng([seed, number])
    shape, design = list(SHAPES)[number % 6], DESIGNS[number // 6 % 4]
    size, cell = np.exp(rng.uniform(np.log(0.03), np.log(0.5))), Cell(method, True, 0.05)

    def review(rows: int, attempt: int) -> tuple[World, Replicate]:
        world = make_world(shape, size, design, rows)
        return world, Replicate(world.replicate(seed, 3 * number + attempt), [cell], "linear")

    rehearsal = Rehearsal.of(review(PILOT_ROWS, 0)[1].estimates(cell))
    chance, gain = rehearsal.outlook(MULTIPLE, 100)
    world, new = review(PILOT_ROWS * MULTIPLE, 1)
    chosen = new.choice(cell)
    row = {"shape": shape, "design": design, "chance": chance, "adopted": chosen != KEEP}
    row |= {"gain": gain, "gained": world.truth[0, chosen] * (chosen != KEEP)}
    if settle:
        multiple = rehearsal.settling_multiple()
        row["size named"] = multiple is not None
        if multiple is not None:
            settling = review(max(round(multiple * PILOT_ROWS), 100), 2)[1]
            row["adopted at that size"] = float(settling.choice(cell) != KEEP)
    return row


def trials(count: int, method: str, **settings: Any) -> pd.DataFrame:
    return pd.DataFrame([trial(number, method, **settings) for number in range(count)])


def coverage(shape: str, size: float, pilots: int = 25) -> Iterator[dict[str, bool]]:
    """How the forecast range lies against a world's measured power, give or take five points."""
    cell, rows = Cell("full-band", True, 0.05), PILOT_ROWS * MULTIPLE
    new, small = (make_world(shape, size, "plain", count) for count in (rows, PILOT_ROWS))
    power = np.mean(run_replicates(new, [cell], range(300), learner="linear", seed=0) != KEEP)
    for number in range(pilots):
        estimates = Replicate(small.replicate(0, number), [cell], "linear").estimates(cell)
        (outlook,) = plan_from(estimates, PILOT_ROWS, [rows]).outlooks
        yield {
            "power below the range": power < outlook.chance_low - 0.05,
            "power above the range": power > outlook.chance_high + 0.05,
        }


def report(table: pd.DataFrame) -> None:
    bands = pd.cut(table["chance"], [0, 0.1, 0.25, 0.5, 0.75, 1], include_lowest=True)
    for by in (bands.rename("forecast"), "design", "shape", np.zeros(len(table))):
        groups = table.groupby(by)
        print(groups.mean(numeric_only=True).assign(trials=groups.size()).round(3).to_string())


if __name__ == "__main__":
    for method in ("full-band", "cspi-mt"):
        print(method)
        report(trials(600, method, settle=True))
    ranges = [row for shape in SHAPES for size in (0.05, 0.2) for row in coverage(shape, size)]
    print(pd.DataFrame(ranges).mean().round(3).to_string())
