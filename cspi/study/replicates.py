"""Replicates of a world: every method's decision at every γ, from one set of fits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from cspi import pipeline
from cspi.arrays import Floats, ratio
from cspi.design.question import Problem, Question
from cspi.design.split import SideName
from cspi.estimation.learning import with_learnt_score
from cspi.estimation.sums import Sums
from cspi.inference.band import normal_quantile
from cspi.inference.evidence import Estimates, Evidence
from cspi.inference.methods import METHODS
from cspi.inference.safety import single_cutoff_test
from cspi.study.world import KEEP, AnyWorld, World

ORACLE = "oracle"
_FOR_MENUS = ("cspi-mt", "cspi", "full-band", "naive")


@dataclass(frozen=True)
class Cell:
    """One way to decide. `guard` is false for a method that has none."""

    method: str
    guard: bool
    gamma: float


def cells_of(
    world: AnyWorld, methods: Sequence[str], guards: Sequence[bool], gammas: Sequence[float]
) -> list[Cell]:
    """Every combination that means something in this world."""
    cells = []
    for name in methods:
        if not isinstance(world, World) and name not in _FOR_MENUS:
            continue
        if name == ORACLE and world.null:
            continue
        if name != ORACLE and METHODS[name].needs_scale and world.options.scale is None:
            continue
        settings = guards if name != ORACLE and METHODS[name].guarded else [False]
        cells += [Cell(name, guard, gamma) for guard in settings for gamma in gammas]
    return cells


def run_replicates(
    world: AnyWorld, cells: Sequence[Cell], numbers: range, *, learner: str, seed: int
) -> Floats:
    """Replicates × cells: the world's `note` of each choice."""
    notes = np.empty((len(numbers), len(cells)))
    for row, number in enumerate(numbers):
        replicate = Replicate(world.replicate(seed, number), cells, learner)
        winners = [
            replicate.oracle(cell, world)
            if cell.method == ORACLE and isinstance(world, World)
            else replicate.choice(cell)
            for cell in cells
        ]
        question = replicate.question(cells[0])
        noted = {at: world.note(question, None if at == KEEP else at) for at in set(winners)}
        notes[row] = [noted[at] for at in winners]
    return notes


class Replicate:
    """One experiment, put through the steps of `cspi.improve` without its health checks.

    Folds and fits depend on the seed and the side alone, so all methods can share them.
    """

    def __init__(self, problem: Problem, cells: Sequence[Cell], learner: str) -> None:
        self._problem = problem
        splits = any(cell.method != ORACLE and METHODS[cell.method].splits for cell in cells)
        widest = self._posed(Cell("cspi-mt" if splits else "full-band", False, cells[0].gamma))
        self._nuisances = pipeline.fit_nuisances(widest, pipeline.split_rows(widest), learner)
        if problem.question.learns_score:
            tune, test = self._nuisances["tune"], self._nuisances["test"].side
            self._problem = with_learnt_score(problem, tune, test, learner)
        self._sums: dict[tuple[SideName, bool, bool], Sums] = {}
        self._estimates: dict[tuple[bool, bool, bool], Estimates] = {}

    def question(self, cell: Cell) -> Question:
        question = self._problem.question
        options = replace(question.options, guard=cell.guard)
        return replace(question, method=cell.method, gamma=cell.gamma, options=options)

    def estimates(self, cell: Cell) -> Estimates:
        method = METHODS[cell.method]
        kind = (method.splits, method.uses_outcome_models, cell.guard)
        if kind not in self._estimates:
            # A method that splits only describes all rows, so those sums are shared by all.
            on_all = Cell("full-band", False, cell.gamma) if method.splits else cell
            sums = {
                side: self._summed(side, on_all if side == "all" else cell)
                for side in pipeline.sides_to_sum(self.question(cell))
            }
            self._estimates[kind] = Estimates.from_sums(self.question(cell), sums)
        return self._estimates[kind]

    def choice(self, cell: Cell) -> int:
        winner = pipeline.choose(self.question(cell), self.estimates(cell)).winner
        return KEEP if winner is None else winner

    def oracle(self, cell: Cell, world: World) -> int:
        """Told the truth, test the one cutoff of most expected gain, unguarded, on all rows."""
        cell = replace(cell, method="full-band")
        question, evidence = self.question(cell), self.estimates(cell).overall
        chosen = _most_promising(question, evidence, world)
        test = single_cutoff_test(question, evidence, np.array([chosen]))
        return chosen if test.passed(question)[0] else KEEP

    def _posed(self, cell: Cell) -> Problem:
        return replace(self._problem, question=self.question(cell))

    def _summed(self, side: SideName, cell: Cell) -> Sums:
        modelled = METHODS[cell.method].uses_outcome_models
        if guarded := self._sums.get((side, modelled, True)):
            return guarded if cell.guard else replace(guarded, guard=None)
        key = (side, modelled, cell.guard)
        if key not in self._sums:
            self._sums[key] = pipeline.sum_side(self._posed(cell), side, self._nuisances[side])
        return self._sums[key]


def _most_promising(question: Question, evidence: Evidence, world: World) -> int:
    room = ratio(world.truth - question.floors, evidence.se) - normal_quantile(question.gamma)
    return question.candidates.best(ndtr(room).prod(axis=0) * world.truth[0], ~world.harmful)
