"""Whether there are rows of both arms to compare."""

import numpy as np

from cspi.arrays import Bools
from cspi.data.experiment import Experiment
from cspi.design.question import Problem
from cspi.health.finding import Finding
from cspi.inference.guard import LEAST_CLUSTERS_PER_ARM, LEAST_ROWS_PER_ARM
from cspi.policy.cutoffs import cutoff_label
from cspi.text import counted, inline, listing, span

_HOLDOUT = (
    "No method can tell what the other arm would have done there. Run a randomised holdout: give "
    "a random share of those units, say 5 to 10%, the opposite of what the rule says, and log "
    "each unit's chance of treatment as the propensity."
)


def overlap(problem: Problem) -> Finding:
    assignment = problem.assignment
    if not assignment.no_overlap.any():
        return Finding("overlap", "pass", "No stretch of the score is given over to one arm.")
    where = _where(problem)
    if decided_by_rule(problem):
        cause = "Treatment was decided by a rule, as by a hard cutoff, so the arms have no overlap."
        return Finding("overlap", "stop", f"{cause} {where} {_HOLDOUT}")
    if not _any_cutoff_is_clear(problem):
        blocked = (
            "Every candidate cutoff would move some of those rows from the baseline "
            f"({cutoff_label(problem.question.grid.baseline)}), and they have no overlap."
        )
        return Finding("overlap", "stop", f"{where} {blocked} {_HOLDOUT}")
    left_out = f"{where} Those rows have no overlap, so cutoffs that would move them are left out."
    if not assignment.gaps:
        return Finding("overlap", "pass", left_out)
    return Finding("overlap", "warning", f"{left_out} To test those, run a randomised holdout.")


def decided_by_rule(problem: Problem) -> bool:
    """Whether the rows outside the gaps, if there are any, are all of one arm too."""
    no_overlap = problem.assignment.no_overlap
    rest = problem.experiment.treatment[~no_overlap]
    return bool(no_overlap.any() and (rest.all() or not rest.any()))


def _where(problem: Problem) -> str:
    origin, assignment = problem.experiment.origin, problem.assignment
    if not assignment.gaps:
        return (
            f"{origin.subject('propensity')} is 0 or 1 in {origin.locate(assignment.no_overlap)}."
        )
    stretches = [
        f"{span(gap.low, gap.high)} ({gap.rows:,} rows, {'all' if gap.treated else 'none'} treated)"
        for gap in sorted(assignment.gaps, key=lambda gap: gap.low)
    ]
    return (
        f"There is only one arm where {inline(origin.subject('score'))} is {listing(stretches, 4)}."
    )


def _any_cutoff_is_clear(problem: Problem) -> bool:
    grid, bins = problem.question.grid, problem.bins
    moved, blocked = (
        grid.outward(np.bincount(rows, minlength=grid.bin_count).astype(float)) > 0
        for rows in (bins, bins[problem.assignment.no_overlap])
    )
    return bool((moved & ~blocked).any() or not moved.any())


def arm_sizes(experiment: Experiment, usable: Bools) -> Finding:
    arms = usable & experiment.treatment, usable & ~experiment.treatment
    counts = {("row", LEAST_ROWS_PER_ARM): [int(np.count_nonzero(arm)) for arm in arms]}
    if (cluster := experiment.cluster) is not None:
        counts["cluster", LEAST_CLUSTERS_PER_ARM] = [
            int(np.count_nonzero(np.bincount(cluster[arm]))) for arm in arms
        ]
    among = "" if usable.all() else ", among rows with overlap and weight"
    for (unit, least), (treated, control) in counts.items():
        seen = (
            f"{experiment.origin.subject('treatment')} has {counted(treated, f'treated {unit}')} "
            f"and {counted(control, f'control {unit}')}{among}."
        )
        if min(treated, control) < least:
            return Finding(
                "arm sizes",
                "stop",
                f"{seen} With fewer than {least} {unit}s in an arm, an effect cannot be told "
                f"from luck. Collect more {unit}s.",
            )
    return Finding("arm sizes", "pass", seen)
