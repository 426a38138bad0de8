"""The report of one review."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from markupsafe import Markup

from cspi import plots
from cspi.estimation.nuisance.quality import Quality
from cspi.plots.marks import tested_shares
from cspi.policy.rule import Rule
from cspi.results import Bound, Decision
from cspi.tasks.record.model import Record, shown_quality
from cspi.tasks.record.standing import SHORT_ID
from cspi.tasks.report import summary, terms
from cspi.tasks.report.groups import groups
from cspi.tasks.report.pages import inline_svg, render_page
from cspi.text import listing, quote

_MOST_TESTED_ROWS = 12
_MOST_COVARIATES = 8
_MOST_LEFT_OUT_NAMED = 20
_SEVERITY = {"stop": 0, "doubt": 1, "warning": 2, "pass": 3}


@dataclass(frozen=True)
class _TestedRow:
    bound: Bound
    rule: str
    share: float
    result: str


def render_report(record: Record) -> str:
    return render_page(
        "report.html",
        record=record,
        decision=record.decision,
        verdict=summary.verdict(record),
        findings=sorted(record.findings, key=lambda finding: _SEVERITY[finding.status]),
        settings={key: value for key, value in record.settings.items() if value not in (None, [])},
        **(_evidence(record, record.decision) if record.decision else {}),
    )


def _evidence(record: Record, decision: Decision) -> dict[str, Any]:
    focus = summary.in_focus(decision)
    return {
        "key_figures": summary.key_figures(decision),
        "gain_means": summary.meaning_of_gain(record, decision),
        "confidence_means": summary.meaning_of_confidence(record, decision),
        "groups": groups(decision),
        "terms": terms.terms(record, decision),
        "assumptions": list(terms.assumptions(record, decision)),
        "short_id": record.lineage.run_id[:SHORT_ID],
        "approval": terms.approval(record, decision),
        "learns": bool(record.settings.get("learn_score")),
        "importance": list(decision.importance.items())[:_MOST_COVARIATES],
        "family": _family(decision),
        "focus": focus,
        "focus_treats": focus and decision.rule_of(focus).describe(typeset=True),
        "figures": _figures(decision),
        "tested": _tested_rows(decision, focus) if decision.guaranteed else [],
        "left_out": _left_out(decision),
        "models": _models(record, decision),
    }


def _figures(decision: Decision) -> dict[str, Markup]:
    """A curve that holds nothing but the baseline has nothing to show."""
    if not any(curve.se.any() or curve.gain.any() for curve in decision.curves or [decision.curve]):
        return {}
    drawn = [plots.gain_curve, plots.effect_by_band] + [plots.selection] * bool(decision.tuning)
    drawn += [plots.gain_curves] * (len(decision.curves) > 1)
    return {plot.__name__: inline_svg(partial(plot, decision), plot.__name__) for plot in drawn}


def _family(decision: Decision) -> str | None:
    """Which of several curves the plots of one curve are about."""
    if len(decision.curves) < 2:
        return None
    rule = decision.rule_at(decision.curve, 0.0)
    given = "" if not rule.among_several or rule.arm is None else f" and the arm {quote(rule.arm)}"
    return f"the score {rule.score}{given}"


def _name(decision: Decision, rule: Rule) -> str:
    return rule.describe(typeset=True, brief=True) if decision.curves[1:] else rule.cutoff_text


def _tested_rows(decision: Decision, focus: Bound | None) -> list[_TestedRow]:
    """The cutoff in focus and those with the best bounds, from the fewest treated to the most."""
    ranked = sorted(decision.tested, key=lambda bound: (bound is not focus, -bound.lower_bound))
    shares = tested_shares(decision)
    rows = [
        _TestedRow(
            bound,
            _name(decision, decision.rule_of(bound)),
            shares[bound],
            "Proposed" if decision.adopted and bound is focus else _result(decision, bound),
        )
        for bound in ranked[:_MOST_TESTED_ROWS]
    ]
    return sorted(rows, key=lambda row: row.share)


def _result(decision: Decision, bound: Bound) -> str:
    if bound.passed:
        return "Passed"
    return "Failed a guardrail" if bound.lower_bound > decision.goal.min_gain else "Failed"


def _left_out(decision: Decision) -> dict[str, str]:
    labels: dict[str, list[str]] = {}
    for item in decision.left_out:
        labels.setdefault(item.reason, []).append(_name(decision, decision.rule_of(item)))
    return {reason: listing(names, _MOST_LEFT_OUT_NAMED) for reason, names in labels.items()}


def _models(record: Record, decision: Decision) -> list[tuple[str, Quality]]:
    metrics = [decision.outcome_name, *(guardrail.name for guardrail in decision.goal.guardrails)]
    return [(each.title(decision.labels, metrics), each) for each in shown_quality(record.quality)]
