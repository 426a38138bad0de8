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
    "lost from one arm, and both bias the gain. Look for the lost rows, and give any unit that did "
    "nothing a row of zeros. Correct the propensity only from the record of how units were "
    "assigned: one that is taken from this table would hide the loss.",
    "BEYOND": "{by_column:if  beyond what the propensity explains}",
    "IMBALANCE": "{subject} predicts treatment{BEYOND}: where it is {group:values}, {treated:.1%} "
    "of rows were treated, against {expected:.1%} expected.{others:likewise}",
    "REBALANCE": "If the column was measured after the treatment, use its value from before. If "
    "not, leaving it out hides the bias and does not mend it. {CHANCE_VARIED} If groups were "
    "assigned whole, name the cluster.",
    "CHANCE_VARIED": "If the treated share differed between sites, periods or blocks, name them as "
    "strata, or give each unit's logged chance as the propensity.",
    "ROWS": "{subject} has {treated:.3g} rows on average when treated and {control:.3g} when not",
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
    "not separate evidence, so the bounds would be too narrow. To fold each unit's rows into one, "
    'set combine = "sum". Only if every unit was sure to get its rows whatever its arm, as with '
    "one for each day, may the id be the cluster instead.",
    "whole_clusters": "Each cluster is wholly in one arm.",
    "mixed_clusters": "Treatment varies within {mixed:,} of the {clusters:,} values of "
    "{subject:inline}, in {rows}. That is fine if all rows were randomised one by one with the "
    "same chance. If each had its own treated share, they are strata. If whole clusters were "
    "assigned, the ids or the arms are wrong: give the arm that each was assigned, not the one it "
    "received.",
    "no_copies": "No sign that rows were copied.",
    "copies": "{sampled:if In a sample,|At least} {copied:,} rows have an exact copy, "
    "with the same score, covariates, arm and outcome, far more than chance explains. One set is "
    "{rows}. Copies are not separate evidence, so the bounds would be too narrow. Keep one row for "
    "each unit: exports that overlap must not be stacked. If the rows are different units, name "
    "their unit_id, and any cluster they share.",
    "ratio_as_stated": "{RATIO} Chance explains that.",
    "ratio_off_number": "{RATIO} {LOST_ROWS}",
    "ratio_off_column": "{RATIO} {LOST_ROWS}",
    "ratio_off_in_part": "{propensity} does not match the assignment. Where {subject:inline} is "
    "{group:values}, it says that {expected:.1%} of rows are treated, and {treated:.1%} were"
    "{weighted:if , by weight}. {LOST_ROWS}",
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
    "covariates include everything that drove both the treatment and the outcome, and the "
    "learner captures how, which linear does not for a curve. No check can confirm that.",
    "balanced": "No column shows an imbalance between the arms{BEYOND}.",
    "unlikely_imbalance": "{IMBALANCE} That is unlikely in a randomised test, and may bias the "
    "gain. {REBALANCE}",
    "certain_imbalance": "{IMBALANCE} A randomised test cannot do that. {REBALANCE} Only if "
    "nothing was randomised, and all that drove the treatment is among the covariates, set "
    'propensity = "fit".',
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
    "those rows for errors. Smaller weights would describe another population.",
    "even_variance": "No handful of rows carries most of the variance.",
    "concentrated_variance": "{share:.0%} of the variance of {subject:inline} comes from {rows}, "
    "through their outcome, weight or propensity. The result rests on them. Check them for errors. "
    "A cap, chosen before any result is seen, narrows the bounds, but then the guarantee covers "
    "only the capped outcome, and not what the treatment does to the largest values.",
    "rows_alike": "{ROWS}. Chance explains that.",
    "unit_rows_differ": "{ROWS}. Most likely a row is an event, such as an order, that the "
    "treatment brings about or prevents, so the average row can rise while the total falls. Set "
    'combine = "sum", and give every unit that was assigned at least a row of zeros.',
    "mean_of_unequal_rows": "{ROWS}. Most likely a row is an event that the treatment brings about "
    'or prevents, so the mean can rise while the total falls. Set combine = "sum".',
    "units_unseen": "{ROWS}, many have just one, and none has an outcome of zero. Most likely a "
    "unit gets a row only by acting, and those that the treatment put off are missing. Add a row "
    "of zeros for every other unit that was assigned, and state the propensity.",
    "cluster_sizes_differ": "{ROWS}. Most likely the treatment decides which rows exist, so the "
    "average row can rise while the total falls. If rows are events, such as orders, name the "
    'column as unit_id and set combine = "sum". If they are members, list those who belonged '
    "before the assignment.",
    "outcome_is_no_total": "{outcome} does not grow in proportion to {size:inline}.",
    "outcome_is_a_total": "{outcome} grows in proportion to {size:inline}. Most likely it is a "
    "total over that many units, so the larger arm looks the better, and a cost is charged once "
    "for them all. If it counts successes, name that column as trials. Otherwise give one row for "
    "each unit: a total does not say how its units vary.",
    "many_dropped": "{share:.0%} of units were dropped for what happened after they were assigned: "
    "a blank outcome or guardrail, or a change of arm. The gain then holds only for the others, "
    "and ignores the cost of treating these. Most likely a blank means zero, as after a left "
    'join: if so, set missing = "zero". If the outcomes are unknown, no setting mends it.',
    "unequally_dropped": "{treated:.1%} of treated units and {control:.1%} of controls were "
    "dropped for a blank. Most likely the treatment affects who is seen, so the arms that remain "
    'are not alike. If a blank outcome means zero, set missing = "zero". Otherwise recover the '
    "missing values.",
    "unequally_filled": "{subject} was blank for {treated:.1%} of treated units and {control:.1%} "
    "of controls, and those were read as zero. But the column also has zeros of its own, so most "
    "likely a blank means unknown, and the arms then differ for that reason. Recover those "
    "values; if a blank does mean zero, write it in the data.",
    "unnamed_units": "Rows with the same score and covariates nearly always share their arm: "
    "{mixed:,} of {groups:,} such groups hold both, against {expected:,.0f} by chance. One is "
    "{rows}. Most likely each group was assigned as one, so its rows are not separate evidence. "
    'For the rows of one unit, name its unit_id and set combine = "sum". For several units, name '
    "their cluster.",
    "steady_share": "The treated share does not change with {subject:inline}.",
    "share_changes": "The treated share changes with {subject:inline}: in one period it is "
    "{treated:.1%}, against {expected:.1%} expected. Most likely the test was ramped up or down. "
    "If outcomes change over time too, pooling the periods biases the gain. If that column holds "
    "the day or period in which each unit was assigned, set "
    "strata = [{column:quote}]. Never stratify by the time of something that came later.",
    "differs_along_rows": "The estimate moves by {errors:.2g} standard errors when the arms are "
    "compared only among neighbouring rows. Most likely the table is in order of time, site or "
    "test, each with its own treated share, and pooling them biases the gain. Name the groups "
    "inside which units were randomised as strata. If the rows were sorted by something that came "
    "after the assignment, restore the order in which they were assigned.",
    "same_inside": "The arms compare alike inside {subject:inline} and across it.",
    "differs_inside": "The estimate moves by {errors:.2g} standard errors when the arms are "
    "compared inside each value of {subject:inline}. Most likely each had its own treated share, "
    "and those that treat more differ in other ways too. If units were randomised inside them, set "
    "strata = [{column:quote}] in place of the cluster.",
    "arms_alike": "The scores, and the outcome that the columns predict, are alike in the arms.",
    "score_moved": "{subject} differs between the arms by more than chance explains. Most likely "
    "it was taken after the treatment, which moves it, so a cutoff compares unlike units and can "
    "show a gain that is not there. No setting mends that: use the score as it stood before the "
    "assignment. If this is that score, look at the assignment. {CHANCE_VARIED}",
    "covariate_moved": "The arms differ in what predicts the outcome by more than chance explains, "
    "most of all in {subject:inline}. If that was measured after the treatment, adjusting for it "
    "distorts the gain: take it out of the covariates. If it was known before, keep it. "
    "{CHANCE_VARIED} If units were sampled unequally, name their weight.",
    "only_score_predicts": "{subject} predicts treatment, and no covariate does. Most likely the "
    "test was randomised and the score was taken after the treatment, which a fitted propensity "
    "cannot mend: use the score as it stood before the assignment. If treatment did follow the "
    "score, give each unit's logged chance as the propensity.",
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
    "quote": quote,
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
