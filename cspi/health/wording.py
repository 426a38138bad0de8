"""The sentence for each finding's code: what was seen, why it matters and what to do.

A sentence is a `str.format` template over the finding's numbers. It may also use the passages in
`_PASSAGES`, whose names are in capitals, and the formats in `_FORMATS`.
"""

from collections.abc import Callable, Mapping, Sequence
from string import Formatter
from typing import Any

from cspi.policy.cutoffs import cutoff_label
from cspi.text import counted, inline, listing, quote, span

_PASSAGES = {
    "HOLDOUT": "No method can tell what the other arm would have done there. Run a randomised "
    "holdout: give a random share of those units, say 5 to 10%, the opposite of what the rule "
    "says, and log each unit's chance of treatment as the propensity.",
    "LEFT_OUT": "Those rows have no overlap, so cutoffs that would move them are left out.",
    "SIZES": "{subject} has {treated:count treated {unit}} and {control:count control {unit}}"
    "{some_unusable:if , among rows with overlap and weight}.",
    "CONSTANT": "{subject} is {range:span} in every row. It is constant",
    "RANGE": "the range of {score:inline}, {range:span}",
    "RATIO": "{propensity} says that {expected:.2%} of rows are treated, and {treated:.2%} were"
    "{weighted:if , by weight}.",
    "LOST_ROWS": "That is more than chance explains: either the propensity is wrong or rows were "
    "lost from one arm, and both bias the gain. Look for the lost rows, correct the propensity",
    "BEYOND": "{by_column:if  beyond what the propensity explains}",
    "IMBALANCE": "{subject} predicts treatment{BEYOND}: where it is {group:values}, {treated:.1%} "
    "of rows were treated, against {expected:.1%} expected.{others:likewise}",
    "REBALANCE": "If the chance of treatment varied, give it as a propensity column, or set "
    'propensity = "fit". If groups were assigned together, name the cluster. Remove any covariate '
    "that was measured after the treatment.",
    "OUT_OF_SAMPLE": "Predictions fitted on these rows hide noise, so the bounds come out too "
    "narrow. Predict each row with a model that never saw it, or leave the predictions out.",
    "HEAVIEST": "{share:.0%} of {subject:inline} is in the heaviest {few:count {unit}}"
    "{sampled:if  of a sample}",
}

SENTENCES = {
    "overlap_everywhere": "No stretch of the score is given over to one arm.",
    "decided_by_rule": "Treatment was decided by a rule, as by a hard cutoff, so the arms have no "
    "overlap. {where:gaps} {HOLDOUT}",
    "every_cutoff_blocked": "{where:gaps} Every candidate cutoff would move some of those rows "
    "from the baseline ({baseline:cutoff}), and they have no overlap. {HOLDOUT}",
    "one_arm_strata": "Some strata hold one arm only, in {rows}, so nothing shows what the other "
    "would have done there. {LEFT_OUT} Merge such strata with others that had the same chance of "
    "treatment, or remove their rows from the data. If whole groups were assigned together, they "
    "are the cluster, and not strata.",
    "stated_gaps": "{where:gaps} {LEFT_OUT}",
    "found_gaps": "{where:gaps} {LEFT_OUT} To test those, run a randomised holdout.",
    "arms_large_enough": "{SIZES}",
    "arm_too_small": "{SIZES} With fewer than {least} {unit}s in an arm, an effect cannot be "
    "told from luck. Collect more {unit}s.",
    "varies": "{subject} is {range:span}.",
    "constant_score": "{CONSTANT}, so no cutoff can tell units apart. Check that it is the right "
    "column.",
    "constant_outcome": "{CONSTANT}, so it can show no effect. Check that it is the right column.",
    "baseline_near": "The baseline {baseline:cutoff} is in or near {RANGE}.",
    "baseline_far": "The baseline {baseline:cutoff} is far outside {RANGE}, so it treats "
    '{treats}. Check that the two are on the same scale, and write "{word}" if that is what you '
    "mean.",
    "cutoffs_far": "The cutoffs ({cutoffs:cutoffs}) are far outside {RANGE}, so each treats "
    "everyone or no one. Check that they are on the same scale as the score.",
    "negative_cost": "{subject} is negative{partly:if  in some rows}, so it pays for treating and "
    "adds to the gain. Write a cost as a positive number, even with lower_is_better.",
    "blank_ids": "{subject} is blank or has lost digits in every row, so it cannot show repeats. "
    "Export the ids as text.",
    "unique_ids": "{subject} never repeats.",
    "ids_repeat_in_clusters": "{subject} repeats only inside a cluster.",
    "repeated_ids": "{subject} is repeated in {rows}, such as {rows.example}. Rows of one unit are "
    "not separate evidence, so the bounds would be too narrow. Keep one row for each unit, or make "
    "the id the cluster.",
    "whole_clusters": "Each cluster is wholly in one arm.",
    "mixed_clusters": "Treatment varies within {mixed:,} of the {clusters:,} values of "
    "{subject:inline}, in {rows}. That is fine if rows were randomised one by one. If whole "
    "clusters were, the ids or the arms are wrong: give the arm that each was assigned, not the "
    "one it received.",
    "no_copies": "No sign that rows were copied.",
    "copies": "{sampled:if In a sample,|At least} {copied:,} rows have an exact copy, "
    "with the same score, covariates, arm and outcome, far more than chance explains. One set is "
    "{rows}. Copies are not separate evidence, so the bounds would be too narrow. Keep one row for "
    "each unit: exports that overlap must not be stacked. If the rows are different units, name "
    "their unit_id, and any cluster they share.",
    "ratio_as_stated": "{RATIO} Chance explains that.",
    "ratio_off_number": "{RATIO} {LOST_ROWS}, or leave it out to use the share treated.",
    "ratio_off_column": '{RATIO} {LOST_ROWS}, or set it to "fit".',
    "ratio_off_in_part": "{propensity} does not match the assignment. Where {subject:inline} is "
    "{group:values}, it says that {expected:.1%} of rows are treated, and {treated:.1%} were"
    '{weighted:if , by weight}. {LOST_ROWS}, or set it to "fit".',
    "ratio_among_all_arms": "{propensity} fits the chance of {arm} among all the arms, but cspi "
    "dropped the other arms, which are not reviewed. Give the chance among {arm} and {control} "
    "alone, which is 0.5 if they are equally likely; or give each its own, by label, as in "
    "propensity = {{{control} = 0.2, {arm} = 0.3}}.",
    "ratio_of_arm_taken": "{propensity} looks like each row's chance of the arm that it was in. It "
    "must be the chance of {arm}, in control rows too. {dropped:if Because cspi dropped the other "
    "arms, that is its chance divided by the sum of its own and the control's.|In the control "
    "rows, replace it by one minus its value.}",
    "no_treatment_leak": "No covariate gives away the treatment.",
    "treatment_leak": "{subject} gives away the treatment: where it is {group:values}, "
    "{treated:.1%} of rows were treated, and elsewhere it is the other way round.{others:likewise} "
    "The arms cannot be compared among rows that are alike in it. Keep only covariates that were "
    "known before the treatment was assigned.",
    "not_randomised": "The propensity is fitted, so the result holds only if the score and "
    "covariates include everything that drove both the treatment and the outcome. No check can "
    "confirm that.",
    "balanced": "No column shows an imbalance between the arms{BEYOND}.",
    "unlikely_imbalance": "{IMBALANCE} That is unlikely in a randomised test, and may bias the "
    "gain. {REBALANCE}",
    "certain_imbalance": "{IMBALANCE} A randomised test cannot do that. {REBALANCE}",
    "no_outcome_leak": "No column gives away the outcome{guardrails:if  or a guardrail}.",
    "outcome_leak": "{leaks:leaks} Adjusting for something measured after the treatment distorts "
    "its effect. Use only columns that were known before the treatment was assigned.",
    "honest_predictions": "The predictions show no sign of being in-sample.",
    "exact_predictions": "The predictions match the outcome almost exactly. {OUT_OF_SAMPLE}",
    "in_sample_predictions": "The predictions look in-sample: the one for a row's own arm leans "
    "towards the row's outcome (correlations of {weaker:.2f} and {stronger:.2f} in the two arms, "
    "where none is expected). {OUT_OF_SAMPLE}",
    "cost_of_all": "{subject} does not look like a record of what was paid.",
    "cost_of_treated": "{subject} is charged to {treated:.0%} of treated rows and {control:.0%} of "
    "controls, so treating the controls would look free. Give what treatment would cost for every "
    "row, or its average as one number.",
    "even_weight": "{HEAVIEST}.",
    "concentrated_weight": "{HEAVIEST}: {rows}. The result says little about anyone else. Check "
    "those rows, and consider capping their weight.",
    "even_variance": "No handful of rows carries most of the variance.",
    "concentrated_variance": "{share:.0%} of the variance of {subject:inline} comes from {rows}, "
    "through their outcome, weight or propensity. The result rests on them. Check them for errors; "
    "a cap on the outcome helps if it is chosen beforehand.",
}


def sentence(code: str, numbers: Mapping[str, Any]) -> str:
    return _Wording().vformat(SENTENCES[code], (), numbers)


def _gaps(where: Mapping[str, Any]) -> str:
    if not where["gaps"]:
        return f"{where['subject']} is 0 or 1 in {where['rows']}."
    stretches: dict[str, list[str]] = {}
    for gap in where["gaps"]:
        rows = f"{gap.rows:,} rows, {'all' if gap.treated else 'none'} treated"
        stretches.setdefault(gap.score, []).append(f"{span(gap.low, gap.high)} ({rows})")
    places = [
        f"the score{f' {quote(score)}' * (score != 'score')} is {listing(own, 4)}"
        for score, own in stretches.items()
    ]
    return f"There is only one arm where {', and where '.join(places)}."


def _values(group: Sequence[Any]) -> str:
    """A group's lowest and highest number, or its levels of a text, to follow "is"."""
    if isinstance(group[0], float):
        return span(*group)
    names = ["missing" if level is None else quote(level) for level in group]
    return names[0] if len(names) == 1 else f"one of {listing(names, 3)}"


def _leak(column: str, metric: str, value: float | None = None, rows: int = 0) -> str:
    how = "the two put the rows in exactly the same or the opposite order"
    if value is not None:
        how = f"it tells apart the {rows:,} rows checked in which that is {value:,.6g}"
    return f"{column} gives away {inline(metric)}: {how}."


def _likewise(subjects: Sequence[str]) -> str:
    return f" The same goes for {listing(list(map(inline, subjects)), 3)}." if subjects else ""


# What follows a format's name and a space is its second argument, as in {few:count row} and
# {sampled:if In a sample|In all rows}.
_FORMATS: dict[str, Callable[..., str]] = {
    "if": lambda condition, text: text.partition("|")[0 if condition else 2],
    "count": counted,
    "inline": inline,
    "span": lambda ends: span(*ends),
    "cutoff": cutoff_label,
    "cutoffs": lambda cutoffs: listing(list(map(cutoff_label, cutoffs)), 4),
    "gaps": _gaps,
    "values": _values,
    "leaks": lambda leaks: " ".join(_leak(**leak) for leak in leaks),
    "likewise": _likewise,
}


class _Wording(Formatter):
    def get_value(self, key: Any, args: Any, kwargs: Mapping[str, Any]) -> Any:
        return self.vformat(_PASSAGES[key], args, kwargs) if key in _PASSAGES else kwargs[key]

    def format_field(self, value: Any, format_spec: str) -> str:
        name, *argument = format_spec.split(" ", 1)
        return _FORMATS[name](value, *argument) if name in _FORMATS else format(value, format_spec)
