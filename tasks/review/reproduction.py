"""Computing a recorded review again. Nothing is logged, and no error budget is spent."""

import math
import platform
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from importlib.metadata import PackageNotFoundError, version
from typing import Any

from cspi import pipeline
from cspi.errors import InputError
from cspi.health import Finding, messages
from cspi.policy.cutoffs import cutoff_label, stored_cutoff
from cspi.policy.rule import Rule
from cspi.results import Decision
from cspi.settings import LEARNER_NAMES
from cspi.tasks.config.checked import Config
from cspi.tasks.partitioned.validation import PARTITIONS_CHECK, DataValidation
from cspi.tasks.partitioned.workers import Workers
from cspi.tasks.record.comparison import differing
from cspi.tasks.record.model import DataSummary, Record
from cspi.tasks.record.standing import outcome_word
from cspi.tasks.review.backends import Backend, InMemory, Partitioned

# Sums taken in another order, as on another processor, differ by far less than this.
_TOLERANCE = 1e-6

# Each name that differs, with its recorded and its new value.
Changes = Mapping[str, list[Any]]


@dataclass(frozen=True, kw_only=True)
class Reproduction:
    """`stops` says why validation refuses the data now, if it does."""

    data: Changes
    result: Changes
    versions: Changes
    stops: tuple[str, ...]

    @property
    def matches(self) -> bool:
        return not (self.data or self.result)


def reproduce(record: Record, data: str | None = None, suite: str | None = None) -> Reproduction:
    """Compute a review again. `data` and `suite` say where those are now, if they have moved."""
    checked, decision = recompute(_config(record, data, suite), was_partitioned(record))
    summary, findings = checked.summary, checked.findings
    result = result_changes(record.decision, decision)
    if record.decision is None and decision is None:
        result = differing([{"stopped by": _stops(each)} for each in (record.findings, findings)])
    return Reproduction(
        data=differing([_content(record.data), _content(summary)]),
        result=result,
        versions=differing([record.lineage.versions, _installed(record.lineage.versions)]),
        stops=tuple(messages(findings, "stop")),
    )


def recompute(config: Config, partitioned: bool = True) -> tuple[DataValidation, Decision | None]:
    """Review in this process, outside Prefect. There is no decision if validation stops it."""
    backend: Backend = (Partitioned if partitioned else InMemory)(config, Workers())
    checked, valid = backend.validate(backend.load())
    if not checked.passed:
        return checked, None
    fitted = backend.fit(valid, backend.split(valid))
    return checked, pipeline.decide(fitted.estimates, checked.warnings, checked.doubts)


def was_partitioned(record: Record) -> bool:
    """If so, its data's hash can be compared only with that of another partitioned reading."""
    return any(finding.check == PARTITIONS_CHECK for finding in record.findings)


def result_changes(recorded: Decision | None, now: Decision | None) -> dict[str, list[Any]]:
    """Where the decision, its bounds or its curve differ by more than rounding."""
    changes = differing([dict(_facts(recorded)), dict(_facts(now))])
    if recorded is None or now is None:
        return {name: values for name, values in changes.items() if name == "decision"}
    # A gain near zero is judged by its standard error, and not by its own size.
    noise = _TOLERANCE * float(recorded.curve.se.max(initial=0.0))
    return {
        name: [old, new]
        for name, (old, new) in changes.items()
        if not isinstance(old, float)
        or not isinstance(new, float)
        or not math.isclose(old, new, rel_tol=_TOLERANCE, abs_tol=noise)
    }


def _config(record: Record, data: str | None, suite: str | None) -> Config:
    settings = {**record.settings, "lean": record.settings.get("lean") or False}
    if settings["learner"] not in LEARNER_NAMES:
        raise InputError(
            f"This review's learner was given from Python ({settings['learner']}), so its record "
            "cannot rebuild it. Call cspi.improve with that learner and the recorded settings."
        )
    if data is None and settings.get("query") and "***" in settings["data"]:
        raise InputError(
            f"The record has no password for {settings['data']}. Give the URL with --data, "
            "writing the password as ${NAME} to take it from the environment."
        )
    if decision := record.decision:
        # Settings hold only a cutoff, which does not name a baseline on another score.
        baseline = decision.baseline_rule if decision.curves else stored_cutoff(decision.baseline)
        settings |= {"gamma": decision.gamma, "baseline": baseline}
    elif record.baseline_rule:
        settings["baseline"] = record.baseline_rule
    moved = {"data": data, "suite": suite}
    return Config(settings | {key: place for key, place in moved.items() if place is not None})


def _facts(decision: Decision | None) -> Iterator[tuple[str, object]]:
    """A cutoff is given as text, so that it must match exactly."""
    yield "decision", outcome_word(decision)
    if decision is None:
        return
    yield "cutoff", cutoff_label(decision.cutoff)
    if decision.curves:
        yield "score", _unhashed(decision.rule).score
        yield "arm", decision.rule.arm
    yield "gain", decision.gain
    yield "lower_bound", decision.lower_bound
    for bound in decision.tested:
        at = decision.name_of(_unhashed(decision.rule_of(bound)))
        yield f"bound at {at}", bound.lower_bound
        for guardrail in bound.guardrails:
            yield f"bound on {guardrail.name} at {at}", guardrail.lower_bound
    for curve in decision.curves or [decision.curve]:
        for rule, gain, se in zip(decision.rules_on(curve), curve.gain, curve.se, strict=True):
            at = decision.name_of(_unhashed(rule))
            yield f"gain at {at}", float(gain)
            yield f"se at {at}", float(se)


def _unhashed(rule: Rule) -> Rule:
    """A learnt score's name hashes its every digit, and another processor may round the last."""
    return replace(rule, score="learnt") if rule.learnt else rule


def _content(data: DataSummary) -> dict[str, object]:
    return {"sha256": data.sha256, "rows_used": data.rows_used, "rows_dropped": data.rows_dropped}


def _stops(findings: tuple[Finding, ...]) -> list[str]:
    return sorted({finding.check for finding in findings if finding.status == "stop"})


def _installed(packages: Iterable[str]) -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for package in packages:
        with suppress(PackageNotFoundError):
            versions[package] = versions.get(package) or version(package)
    return versions
