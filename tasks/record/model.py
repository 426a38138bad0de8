"""What is stored about a review, as `review.json`."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from cspi.errors import InputError
from cspi.estimation.nuisance.quality import Quality
from cspi.health import Finding
from cspi.policy.rule import Rule
from cspi.results import Decision
from cspi.tasks.config.sections import RolloutRules
from cspi.tasks.record.codec import decode

FORMAT = 2  # 2 added rules on other scores and arms, and doubts, which format 1's gate would miss.
RECORD_FILE = "review.json"
REPORT_FILE = "report.html"


@dataclass(frozen=True, kw_only=True)
class Lineage:
    run_id: str
    experiment_id: str
    flow_run_id: str
    started: datetime
    versions: Mapping[str, str]
    run_url: str | None = None
    flow_run_url: str | None = None


@dataclass(frozen=True, kw_only=True)
class DataSummary:
    """The rows of a review.

    Attributes:
        sha256: It covers every row of the columns that were read.
        halted_rows: How many were left out as logged during a halt; None if no column could tell.
        period: The first and the last moment in the time column, where those are known.
    """

    description: str
    sha256: str
    rows_used: int
    rows_dropped: int
    rows_treated: int
    clusters: int | None = None
    notes: tuple[str, ...] = ()
    period: tuple[datetime, ...] = ()
    halted_rows: int | None = None


@dataclass(frozen=True, kw_only=True)
class Spending:
    """The error budget of the review's baseline, as the review left it.

    Attributes:
        look: The key of these rows and settings in the policy's journal.
        repeat: An earlier review took the same look, so this one spent nothing.
        looks: All looks at the baseline so far, which may include one taken at the same moment.
        spent: The γ of all `looks` together, of which `limit` may be spent.
    """

    look: str
    repeat: bool
    within_budget: bool
    looks: int
    spent: float
    limit: float


@dataclass(frozen=True, kw_only=True)
class Record:
    """A review that was stopped by validation has findings but no decision.

    Attributes:
        settings: Every key of the config file, resolved, with no password.
        quality: Out-of-fold quality of the nuisance models, by side.
        advice: Sentences on what to do next, beyond the decision's own reason.
        rules: The [rollout] table of the review's config file.
        policy_rules: The rules that a rollout would have followed at the time: the policy's own.
        baseline_rule: Of a stopped review, a baseline on a challenger or a learnt score, which
            `settings` cannot name. Any other review has it in its decision.
    """

    format: int = FORMAT
    policy: str
    lineage: Lineage
    settings: Mapping[str, Any]
    data: DataSummary
    findings: tuple[Finding, ...]
    decision: Decision | None = None
    quality: Mapping[str, tuple[Quality, ...]] = field(default_factory=dict)
    advice: tuple[str, ...] = ()
    budget: Spending | None = None
    rules: RolloutRules | None = None
    policy_rules: RolloutRules | None = None
    baseline_rule: Rule | None = None

    @property
    def passed_validation(self) -> bool:
        return all(finding.status != "stop" for finding in self.findings)


def parse_record(text: str) -> Record:
    stored = json.loads(text)
    if stored["format"] > FORMAT:
        raise InputError(
            f"This review was stored in format {stored['format']}, and this cspi reads up to "
            f"format {FORMAT}. Upgrade cspi."
        )
    record: Record = decode(Record, stored)
    return record


def shown_quality(by_side: Mapping[str, tuple[Quality, ...]]) -> tuple[Quality, ...]:
    """The models behind the estimates: those of all rows, or with a learnt score the test rows."""
    return by_side.get("all") or by_side.get("test", ())


def score_of(record: Record, rule: Rule) -> str | None:
    """A review that only learns a score has none under its baseline."""
    return rule.score if rule.score and (rule.learnt or record.settings.get("score")) else None
