"""A review's params, metrics and tags, named for MLflow's own tables and compare view."""

import json
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from mlflow.entities import Metric, Param, RunTag

from cspi.policy.cutoffs import cutoff_label
from cspi.policy.rule import Rule
from cspi.results import Decision
from cspi.tasks.record.codec import encode
from cspi.tasks.record.model import Record, score_of
from cspi.tasks.record.standing import outcome_word, run_name

# MLflow cuts a longer value without saying so. review.json holds every value whole.
_LONGEST_VALUE = 4_000

# Tags that a listing reads, so that it need not open each record. Doubts are numbered from 1.
RULE, BASELINE_RULE, DOUBT = "cspi.rule", "cspi.baseline_rule", "cspi.doubt."
NAME = "mlflow.runName"


def params(settings: Mapping[str, Any]) -> list[Param]:
    return [Param(key, _text(value)) for key, value in settings.items() if value not in (None, [])]


def run_tags(values: Mapping[str, object]) -> list[RunTag]:
    return [RunTag(key, _text(value)) for key, value in values.items() if value is not None]


def tags(record: Record) -> list[RunTag]:
    values: dict[str, object] = {
        NAME: run_name(record),
        "cspi.validation": "passed" if record.passed_validation else "failed",
        "cspi.data_sha256": record.data.sha256,
        "cspi.look": record.budget and record.budget.look,
        "cspi.within_budget": record.budget and record.budget.within_budget,
        **{f"version.{name}": version for name, version in record.lineage.versions.items()},
    }
    if decision := record.decision:
        values |= {
            "cspi.decision": outcome_word(decision),
            "cspi.cutoff": cutoff_label(decision.cutoff),
            "cspi.baseline": cutoff_label(decision.baseline),
            "cspi.score": score_of(record, decision.rule),
            "cspi.arm": decision.rule.arm,
            "cspi.outcome": decision.outcome_name,
            "cspi.treats": decision.rule.describe(),
            RULE: _without_model(decision.rule),
            BASELINE_RULE: _without_model(decision.baseline_rule),
            **{f"{DOUBT}{at}": doubt for at, doubt in enumerate(decision.doubts, start=1)},
            "cspi.guaranteed": decision.guaranteed,
            "cspi.reason": decision.reason,
        }
    return run_tags(values)


def metrics(record: Record) -> list[Metric]:
    now = int(record.lineage.started.timestamp() * 1000)
    values: dict[str, float | None] = {
        "rows_used": record.data.rows_used,
        "rows_dropped": record.data.rows_dropped,
        **{
            f"r_squared/{side}/{quality.target}": quality.r_squared
            for side, qualities in record.quality.items()
            for quality in qualities
        },
    }
    if record.budget:
        values |= {"budget_looks": record.budget.looks, "budget_spent": record.budget.spent}
    points = []
    if decision := record.decision:
        values = _decision_metrics(decision) | values  # MLflow plots the first by default.
        # A step is the share treated, in thousandths, so that MLflow overlays runs' curves.
        steps = [round(1000 * share) for share in decision.curve.treated_share.tolist()]
        gains = dict(zip(steps, decision.curve.gain.tolist(), strict=True))
        points = [Metric("curve/by_permille_treated", gains[at], now, at) for at in sorted(gains)]
    # MLflow would store an infinite cutoff as 1.8e308; the tag has it as a word.
    finite = {key: v for key, v in values.items() if v is not None and math.isfinite(v)}
    return [*(Metric(key, float(value), now, 0) for key, value in finite.items()), *points]


def _decision_metrics(decision: Decision) -> dict[str, float | None]:
    return {
        "gain": decision.gain,
        "adopted": decision.adopted,
        "cutoff": None if decision.rule.scale else decision.cutoff,
        "lower_bound": decision.lower_bound,
        "best_lower_bound": max((bound.lower_bound for bound in decision.tested), default=None),
        "critical_value": decision.critical_value,
        "treated_share": decision.treated_share,
        "baseline_share": decision.baseline_share,
        "baseline_outcome": decision.baseline_outcome,
        "cap": decision.curve.cap,
        "cutoffs_tested": len(decision.tested),
        "cutoffs_passed": sum(bound.passed for bound in decision.tested),
        "warnings": len(decision.warnings),
        "doubts": len(decision.doubts),
    }


def _without_model(rule: Rule) -> object:
    return encode(replace(rule, learnt=None))


def _text(value: object) -> str:
    text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    return text if len(text) <= _LONGEST_VALUE else f"{text[:_LONGEST_VALUE]}... (see review.json)"
