"""Signs that an experiment is broken, found before anything is fitted."""

from cspi.arrays import Bools
from cspi.design.question import Problem
from cspi.health import balance, copies, coverage, leaks, sample_ratio, units, values
from cspi.health.finding import Finding, warnings_or_stop
from cspi.health.sample import draw_sample

__all__ = ["Finding", "examine", "warnings_or_stop"]

# A difference too small to show in this many rows is too small to matter.
_ROWS_FOR_EACH_COLUMN = 200_000


def examine(problem: Problem) -> tuple[Finding, ...]:
    """Run every check that applies. The result does not depend on the seed."""
    experiment = problem.experiment
    # Rows that no estimate will ever use have no say in the checks.
    usable = ~problem.assignment.no_overlap
    if experiment.weight is not None:
        usable &= experiment.weight > 0

    sizes = None if coverage.decided_by_rule(problem) else coverage.arm_sizes(experiment, usable)
    findings = [
        coverage.overlap(problem),
        sizes,
        values.score_varies(experiment),
        values.outcome_varies(experiment),
        values.baseline_in_range(problem),
        values.cutoffs_in_range(problem),
        values.negative_cost(experiment),
        units.repeated_ids(experiment),
        _copied_rows(problem, usable),
        units.mixed_clusters(experiment),
    ]
    if sizes and sizes.status == "pass":
        findings += _compare_arms(problem, usable)
    return tuple(filter(None, findings))


def _copied_rows(problem: Problem, usable: Bools) -> Finding | None:
    """Rows with a unit id have an exact check of their own."""
    if (ids := problem.experiment.origin.unit_ids) is not None:
        usable = usable & ids.isna().to_numpy()
        if not usable.any():
            return None
    rows = copies.draw(problem.experiment, usable, _ROWS_FOR_EACH_COLUMN)
    return copies.check(problem.experiment, rows, whole=len(rows) == usable.sum())


def _compare_arms(problem: Problem, usable: Bools) -> list[Finding | None]:
    sample = draw_sample(problem, usable, _ROWS_FOR_EACH_COLUMN)
    ratio = sample_ratio.check(problem, usable, sample)
    return [
        ratio,
        *balance.check(sample, propensity_is_wrong=ratio is not None and ratio.status == "stop"),
        leaks.outcome_given_away(sample),
        leaks.in_sample_predictions(sample),
        leaks.cost_of_treated_only(sample),
        units.concentrated_weight(problem.experiment, usable),
        units.concentrated_variance(problem.experiment, usable),
    ]
