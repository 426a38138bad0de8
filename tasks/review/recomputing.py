"""A partitioned review's result again, with nothing logged and no cluster needed."""

from cspi import pipeline
from cspi.results import Decision
from cspi.tasks.config.checked import Config
from cspi.tasks.partitioned import estimation
from cspi.tasks.partitioned.checked import Checked
from cspi.tasks.partitioned.dataset import open_dataset
from cspi.tasks.partitioned.validation import PARTITIONS_CHECK, check_partitions
from cspi.tasks.partitioned.workers import Workers
from cspi.tasks.record.model import Record


def was_partitioned(record: Record) -> bool:
    """If so, its data's hash can be compared only with that of another partitioned reading."""
    return any(finding.check == PARTITIONS_CHECK for finding in record.findings)


def recompute(config: Config, workers: Workers | None = None) -> tuple[Checked, Decision | None]:
    """Without workers, this process takes one partition at a time. No decision means refused."""
    workers = workers or Workers()
    checked, valid = check_partitions(workers, open_dataset(workers, config))
    if valid is None:
        return checked, None
    seated = estimation.split_partitions(workers, valid)
    estimates = estimation.estimate(workers, valid, seated).estimates
    question = valid.posed.terms.question
    selection = pipeline.select_cutoffs(question, estimates.forecast)
    test = pipeline.safety_test(question, estimates.testing, selection)
    return checked, pipeline.final_choice(question, estimates, selection, test, checked.warnings)
