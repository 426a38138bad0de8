"""A question about several scores or arms, as the two-arm experiments that the checks take."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cspi.arrays import ratio
from cspi.data.experiment import part_of, take
from cspi.design.overlap import Gap
from cspi.design.question import Problem, Question
from cspi.health.finding import Finding
from cspi.policy.cutoffs import NO_ONE
from cspi.policy.grid import Grid
from cspi.policy.menu import Menu
from cspi.text import quote


def plain_question(question: Question, arm: int) -> Question:
    """Ask only about the first score and one treated arm."""
    if not isinstance(menu := question.candidates, Menu):
        return question
    first, today = menu.rankings[0], menu.baseline_rule
    baseline = today.cutoff if first.rule.ranks_like(today) else NO_ONE
    labels = question.labels[0], question.labels[arm]
    grid = Grid(
        first.cutoffs, baseline, first.rule.treat_below, first.rule.score, labels, first.rule.scale
    )
    return replace(question, candidates=grid)


def against_control(problem: Problem, arm: int) -> Problem:
    """Keep the rows of one treated arm and the control, with chances among those two."""
    if problem.question.is_plain:
        return problem
    experiment, assignment = problem.experiment, problem.assignment
    question = plain_question(problem.question, arm)
    if len(problem.question.labels) > 2:
        rows = np.flatnonzero((experiment.arm == 0) | (experiment.arm == arm))
        part = take(experiment, rows)
        fields: dict[str, Any] = {
            "arm": part.treatment.astype(np.int8),
            "cost": part.costs[arm - 1],
        }
        fields["origin"] = replace(part.origin, labels=question.labels)
        fields["predictions"] = part.predictions and (part.predictions[0], part.predictions[arm])
        if isinstance(stated := part.propensity, tuple):
            fields["propensity"] = _among_two(stated[0], stated[arm])
        experiment, chances = part_of(vars(part) | fields), None
        if assignment.chances is not None:
            chance = _among_two(assignment.chances[0], assignment.chances[arm])
            chance = chance[rows] if np.ndim(chance) else chance
            chances = (1 - chance, chance)
        assignment = replace(
            assignment,
            chances=chances,
            ruled_out=[assignment.ruled_out[at][rows] for at in (0, arm)],
            gaps=gaps_of(assignment.gaps, arm),
            unit=None if assignment.unit is None else assignment.unit[rows],
            cell=None if assignment.cell is None else assignment.cell[rows],
        )
    return Problem(experiment, question, assignment, question.grid.bins(experiment.score))


def gaps_of(gaps: Sequence[Gap], arm: int) -> tuple[Gap, ...]:
    """The gaps that bear on one arm and the control. Where no control is, all are treated."""
    return tuple(replace(gap, treated=not gap.arm, arm=1) for gap in gaps if gap.arm in (0, arm))


def over_arms(question: Question, by_arm: Sequence[Sequence[Finding]]) -> Iterator[Finding]:
    """Join the findings for each treated arm. What is not true of every arm names its own."""
    failed = {item.check for own in by_arm for item in own if item.status != "pass"}
    for at, (label, findings) in enumerate(zip(question.labels[1:], by_arm, strict=True)):
        for finding in findings:
            if finding.code == "every_cutoff_blocked" and not question.is_plain:
                finding = replace(finding, status="warning")  # Other rules may yet be testable.
            if all(finding in own for own in by_arm):
                if at == 0:
                    yield finding
            elif finding.status != "pass" or finding.check not in failed:
                yield replace(finding, message=f"Arm {quote(label)}: {finding.message}")


def _among_two(control: Any, treated: Any) -> Any:
    chance = ratio(np.asarray(treated), np.asarray(control + treated))
    return chance if chance.ndim else float(chance)
