"""What someone who signs a report agrees to: the terms, the assumptions, and how to approve."""

from collections.abc import Iterator, Mapping
from datetime import timedelta
from pathlib import Path

from cspi.results import Decision
from cspi.tasks.config.sections import RolloutRules, stated_share
from cspi.tasks.record.model import Record
from cspi.tasks.record.standing import SHORT_ID, weaknesses_of
from cspi.tasks.report.values import value_text
from cspi.text import Label, amount, counted, quote

_COMBINED = {"sum": "sum", "mean": "mean", "max": "largest value"}


def terms(record: Record, decision: Decision) -> dict[str, str]:
    found = {
        "Treatment": _treatment(record, decision),
        "Cost": _cost(record),
        "Outcome": _outcome(decision),
        "Data": _data(record),
    }
    if decision.adopted and (rules := _rules(record)):
        stages = ", ".join(map(stated_share, rules.stages))
        found["Rollout"] = f"The new rule goes to {stages} of units in turn."
        found["Holdout"] = (
            f"{stated_share(rules.holdout)} of units get their treatment at random, whatever the "
            "rule says, so that later reviews can learn from them."
            if rules.holdout
            else "There is none, so a later review will need a new experiment."
        )
    return found | {"Reviewed": _reviewed(record, decision)}


def assumptions(record: Record, decision: Decision) -> Iterator[str]:
    settings = record.settings
    if settings.get("propensity") == "fit":
        yield "Treatment was not randomised, and the covariates hold all that decided it."
    else:
        strata = settings.get("strata")
        yield f"Treatment was randomised{f' within each {value_text(strata)}' if strata else ''}."
    group = f"{settings['cluster']} cluster" if settings.get("cluster") else "unit"
    yield f"One {group}’s treatment does not affect another, and future units are like these."
    if own := [name for name in (settings.get("score"), *_challengers(record)) if name]:
        yield (
            f"Your own {'scores' if own[1:] else 'score'} ({value_text(own)}) must not have seen "
            "these outcomes. A score that was trained or tuned on this experiment voids the "
            "guarantee, and cspi cannot always tell. To learn one from these rows safely, set "
            "learn_score."
        )
    if (cap := decision.curve.cap) is not None:
        yield f"What happens above the cap of {cap:,.6g} does not matter: the gain leaves it out."
    if settings.get("missing") == "zero":
        yield "A blank outcome or guardrail means zero."
    if settings.get("missing") == "drop":
        yield "Treatment did not affect which rows were dropped for a missing value."
    if combine := settings.get("combine"):
        yield f"Every unit has a row. Its outcome is the {_COMBINED[combine]} of its rows."
    for name in ("count", "trials"):
        if column := settings.get(name):
            yield f"Each row stands for as many separate units as the column {column} says."


def approval(record: Record, decision: Decision) -> list[tuple[str, str]]:
    """The steps from this page to production, each with its command. A keep has none."""
    if not decision.adopted:
        return []
    run, signed = record.lineage.run_id[:SHORT_ID], "--by NAME --reason TEXT"
    start = f"cspi rollout start {run}"
    if weaknesses_of(record):
        return [("The gate refuses this review as it stands. To see why, and what to do:", start)]
    needed = (_rules(record) or RolloutRules()).approvals
    asked = f" The policy needs {counted(needed, 'approval')}." if needed else ""
    begin = ("To begin the rollout:", start)
    if decision.doubts:
        why = "The gate refuses a review with doubts. Mend them and review again, or override it:"
        begin = why, f"{start} --override {signed}"
    return [
        (
            f"A signature changes nothing by itself.{asked} To approve:",
            f"cspi rollout approve {run}",
        ),
        ("To reject:", f"cspi rollout reject {run} --reason TEXT"),
        begin,
    ]


def _rules(record: Record) -> RolloutRules | None:
    """A record of format 1 knows only what its own config file said."""
    return record.policy_rules.held_to(record.rules) if record.policy_rules else record.rules


def _challengers(record: Record) -> list[str]:
    return list(record.settings.get("challengers") or ())


def _treatment(record: Record, decision: Decision) -> str:
    settings = record.settings
    labels: list[Label | None] = list(decision.labels)
    if record.format == 1:  # It did not store the labels that were detected.
        labels = [settings.get("control"), settings.get("treated")]
    control, *treated = (None if label is None else quote(label) for label in labels)
    column = settings.get("treatment", "treatment")
    given = f" = {' or '.join(filter(None, treated))}" if any(treated) else ""
    return f"{column}{given}{f', against {control}' if control else ''}."


def _cost(record: Record) -> str:
    if not (cost := record.settings.get("cost")):
        return "No cost was given, so the gain is before any cost."
    if isinstance(cost, Mapping):
        each = " and ".join(f"{_price(price)} for {quote(arm)}" for arm, price in cost.items())
    else:
        each = _price(cost)
    return f"For each unit treated, {each}, in the outcome’s units. The gain is net of it."


def _price(cost: object) -> str:
    return f"the column {cost}" if isinstance(cost, str) else value_text(cost)


def _outcome(decision: Decision) -> str:
    better = "lower" if decision.goal.lower_is_better else "higher"
    text = f"{decision.outcome_name}, where {better} is better."
    if decision.baseline_outcome is None:
        return text
    return f"{text} Under today’s rule it averages about {amount(decision.baseline_outcome)}."


def _data(record: Record) -> str:
    data, settings = record.data, record.settings
    ends = {"from": settings.get("since"), "before": settings.get("until")}
    when = " and ".join(f"{word} {str(end)[:10]}" for word, end in ends.items() if end)
    if data.period:
        when = "from {:%Y-%m-%d} to {:%Y-%m-%d}".format(*data.period)
    dated = f", dated {when}." if when else ". Their dates are not recorded."
    source = "a query" if settings.get("query") else Path(data.description).name
    return f"{data.rows_used:,} units of {source}{dated}"


def _reviewed(record: Record, decision: Decision) -> str:
    started, rules = record.lineage.started, _rules(record)
    if not decision.adopted or rules is None:
        return f"{started:%Y-%m-%d}."
    days = rules.max_age_days
    if record.budget and record.budget.repeat:
        return f"{started:%Y-%m-%d}, as a repeat. It expires {days:g} days after the first review."
    return f"{started:%Y-%m-%d}. It expires on {started + timedelta(days=days):%Y-%m-%d}."
