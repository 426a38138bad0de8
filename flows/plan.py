"""The plan: from a pilot's data file to the outlook of a new experiment."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from prefect import flow

from cspi.planning.outlook import Plan
from cspi.planning.sizes import read_sizes
from cspi.tasks.config.checked import Config
from cspi.tasks.review import planning as steps
from cspi.tasks.review.steps import load, settle


@flow(name="cspi-plan", validate_parameters=False, persist_result=False)
def plan(settings: Mapping[str, Any], sizes: Sequence[int] | None = None) -> Plan:
    """Plan from a pilot. `settings` are those of a review, and `sizes` are numbers of rows."""
    config, wanted = Config(settings), None if sizes is None else read_sizes(sizes)
    config = settle(config)
    problem, warnings = steps.validate(load(config))
    estimates = steps.estimate(problem, config.learner)
    warnings = [*warnings, *_other_gamma(config)]
    return steps.rehearse(estimates, len(problem.experiment), wanted, warnings)


def _other_gamma(config: Config) -> Iterator[str]:
    if config.schedule is None:
        return
    terms = config.schedule.terms
    if not math.isclose(config.gamma, terms.share, rel_tol=1e-3):  # The advice is rounded.
        yield (
            f"This plan is for one review at γ = {config.gamma:g}, but [schedule] shares {terms}, "
            f"so each tests at {terms.share:.4g}. To plan for a scheduled review, give --gamma "
            f"{terms.share:.4g}."
        )
