"""The plan: from a pilot's data file to the outlook of a new experiment."""

from collections.abc import Mapping, Sequence
from typing import Any

from prefect import flow

from cspi.simulation.planning import Plan
from cspi.simulation.sizes import read_sizes
from cspi.tasks import plan as steps
from cspi.tasks.config import Config
from cspi.tasks.review import load


@flow(name="cspi-plan", validate_parameters=False, persist_result=False)
def plan(settings: Mapping[str, Any], sizes: Sequence[int] | None = None) -> Plan:
    """Plan from a pilot. `settings` are those of a review, and `sizes` are numbers of rows."""
    config, wanted = Config(settings), None if sizes is None else read_sizes(sizes)
    problem, warnings = steps.validate(load(config))
    estimates = steps.estimate(problem, config.learner)
    return steps.rehearse(estimates, len(problem.experiment), wanted, warnings)
