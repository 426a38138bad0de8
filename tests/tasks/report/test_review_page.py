import math
from dataclasses import replace

import matplotlib as mpl
import numpy as np
import pytest

from cspi import Goal, Guardrail, Options, improve
from cspi.health import Finding
from cspi.tasks.config.sections import RolloutRules
from cspi.tasks.record.codec import to_json
from cspi.tasks.record.model import Spending, parse_record
from cspi.tasks.report.groups import groups
from cspi.tasks.report.review_page import render_report
from cspi.tasks.report.summary import meaning_of_confidence, meaning_of_gain, verdict
from cspi.text import amount, percent
from tests.cspi.test_menus import QUICK, experiment, mailing
from tests.support.records import Page, decide, record_of

pytestmark = pytest.mark.filterwarnings("error")

HOSTILE = "<script>alert(1)</script>"

# The settings, the number of plots, and words that the page must hold.
KINDS = {
    "keep": ({"effect": lambda score: 0 * score}, 3, "Keep treating no one No cutoff was shown"),
    "nothing testable": ({"cutoffs": [0.996]}, None, "No cutoff could be tested"),
    "only the baseline": ({"cutoffs": ["none"]}, 0, "no estimate for any cutoff"),
    "one cutoff": ({"cutoffs": [0.5], "method": "cspi"}, 3, "Treat those with score ≥ 0.5"),
    "a thousand cutoffs": (
        {"cutoffs": np.linspace(0, 0.9, 1000), "method": "full-band"},
        2,
        "These are 12 of the 1,000 tested",
    ),
    "hcpi-t": ({"method": "hcpi-t"}, 3, "no small-sample guard"),
    "hcpi-finite": ({"method": "hcpi-finite", "options": Options(scale=50)}, 3, "✕ Failed"),
    "a guardrail that holds": ({"goal": Goal(guardrails=[Guardrail("visits", 2)])}, 3, "✓ Held"),
    "a guardrail that should fall": (
        {"goal": Goal(guardrails=[Guardrail("returns", 0, True)]), "cutoffs": [0.5]},
        3,
        "returns lower is better +",
    ),
    "a guardrail that breaks": (
        {"goal": Goal(guardrails=[Guardrail("visits", 0)]), "method": "full-band"},
        2,
        "✕ Not shown to hold",
    ),
    "a loss, treated below": (
        {"goal": Goal(lower_is_better=True, treat_below=True, min_gain=0.1), "baseline": "all"},
        3,
        "A gain is a fall in outcome",
    ),
}


@pytest.fixture(scope="module")
def adopted():
    return decide()


@pytest.mark.parametrize(("settings", "plots", "words"), KINDS.values(), ids=KINDS)
@pytest.mark.slow
def test_every_kind_of_decision_renders_from_its_stored_record(settings, plots, words):
    page = Page(render_report(parse_record(to_json(record_of(decide(**settings))))))
    assert words in page.text
    assert plots is None or page.tags.count("svg") == plots
    assert not {"nan", "inf", "None"} & set(page.text.split())


def test_the_decision_and_who_it_affects_come_before_the_evidence(adopted):
    decision = replace(adopted, warnings=("Mind the gap.",))
    text = Page(render_report(record_of(decision, advice=("Wait a week.",)))).text
    in_order = [
        f"Treat those with score ≥ {decision.cutoff}",
        f"Estimated gain +{amount(decision.gain)}",
        f"Gain is at least +{amount(decision.lower_bound)} per unit, with 95% confidence",
        f"{percent(decision.treated_share)} Gain treatment",
        *("Mind the gap.", "Wait a week.", "Signature", "The gain of each cutoff"),
        *("Selection and test", "Effect by score band", "Health checks", "Model quality"),
        *("Settings", "Lineage"),
    ]
    places = [text.index(words) for words in in_order]
    assert places == sorted(places)


def test_a_naive_adoption_claims_no_bound_and_no_confidence():
    decision = decide(method="naive", goal=Goal(guardrails=[Guardrail("visits", 2)]))
    text = Page(render_report(record_of(decision))).text
    assert "Adopt, without a guarantee" in text
    assert not [claim for claim in ("confidence", "at least", "Held", "Passed") if claim in text]


def test_an_adoption_over_the_error_budget_says_so_in_its_heading(adopted):
    spent = Spending(look="", repeat=False, within_budget=False, looks=2, spent=0.1, limit=0.05)
    assert "Adopt, over the error budget" in render_report(record_of(adopted, budget=spent))


def test_the_promise_is_worded_for_the_settings_that_weaken_it(adopted):
    plain = record_of(adopted)
    assert verdict(plain).word == "Adopt"
    assert "if the experiment is sound, at most 5%" in meaning_of_confidence(plain, adopted)
    for record in (
        record_of(adopted, settings={"guard": False}),
        record_of(replace(adopted, method="hcpi-t"), settings={"guard": True}),
    ):
        assert verdict(record).word == "Adopt, without the guard"
        assert "neither rare nor skewed" in meaning_of_confidence(record, record.decision)
    record = record_of(adopted, settings={"propensity": "fit", "weight": "w"})
    assert "if there is no hidden confounder" in meaning_of_confidence(record, adopted)
    assert "weighted by w" in meaning_of_gain(record, adopted)


def test_the_summary_holds_all_that_a_signer_agrees_to():
    decision = decide(cost=0.25, effect=lambda score: 4 * score + 1, baseline=0.9)
    record = record_of(
        replace(decision, labels=("nothing", "coupon"), baseline_outcome=50.0),
        settings={"score": "risk", "treatment": "offer", "cost": 0.25, "since": "2024-01-01"},
        policy_rules=RolloutRules(holdout=0.1, approvals=2, max_age_days=10),
    )
    summary = Page(render_report(record)).text.partition("Signature")[0]
    for words in (
        'offer = "coupon", against "nothing"',
        "For each unit treated, 0.25,",
        f"{amount(2 * decision.gain)}% of today’s outcome",
        "dated from 2024-01-01",
        "It expires on 2024-02-10",
        "10% of units get their treatment at random",
        "Your own score (risk) must not have seen these outcomes",
        "set learn_score",
        "needs 2 approvals. To approve: cspi rollout approve aaaaaaaa",
    ):
        assert words in summary


def test_a_doubt_comes_before_the_gain(adopted):
    text = Page(render_report(record_of(replace(adopted, doubts=(HOSTILE,))))).text
    assert text.index("Adopt, with doubts") < text.index(HOSTILE) < text.index("Estimated gain")
    assert "--override" in text


@pytest.mark.slow
def test_those_who_gain_lose_or_change_an_arm_are_counted_as_the_rules_assign_them():
    frame = mailing()
    rows = experiment(frame, challengers=["new"], cap=5)
    decision = improve(rows, baseline=0, baseline_arm="call", method="full-band", **QUICK)
    old, new = (rule.assign(frame) != "nothing" for rule in (decision.baseline_rule, decision.rule))
    expected = {"gain": ~old & new, "change": old & new, "lose": old & ~new, "rest": ~old & ~new}
    assert {group.kind: group.share for group in groups(decision)} == pytest.approx(
        {kind: marked.mean() for kind, marked in expected.items()}
    )
    text = Page(render_report(record_of(decision))).text
    assert 'Change treatment: go from "call" to "mail"' in text
    assert "old: mail old: call new: mail new: call" in text
    assert (text.count("Proposed cutoff"), text.count("▲ Proposed")) == (2, 1)
    assert "Capped gain is at least" in text
    assert "Gain per unit" not in text


def test_a_learnt_score_is_shown_with_its_covariates_and_by_the_test_rows_alone():
    rows = experiment(score=None, treated="mail", covariates=["x", "new"])
    decision = improve(rows, baseline="none", learn_score=True, **QUICK)
    text = Page(render_report(record_of(decision, settings={"learn_score": True}))).text
    assert f"new {percent(decision.importance['new'])}" in text
    assert "describe the test rows" in text
    assert "all rows" not in text


def test_a_stopped_review_gives_its_cause_first_and_has_nothing_to_sign():
    findings = (Finding("values", "pass", "Fine."), Finding("overlap", "stop", "No controls."))
    page = Page(render_report(record_of(None, findings=findings)))
    assert page.text.index("No controls.") < page.text.index("Fine.")
    assert "No decision" in page.text
    assert "Signature" not in page.text


@pytest.mark.parametrize(
    ("below", "baseline", "cutoff", "kind", "who"),
    [
        (False, 0.8, 0.5, "gain", "those with score ≥ 0.5 and < 0.8"),
        (False, 0.2, 0.5, "lose", "those with score ≥ 0.2 and < 0.5"),
        (False, -math.inf, 0.5, "lose", "those with score < 0.5"),
        (True, 0.2, 0.5, "gain", "those with score ≤ 0.5 and > 0.2"),
        (True, -math.inf, 0.5, "lose", "those with score > 0.5"),
        (True, 0.8, 0.5, "lose", "those with score ≤ 0.8 and > 0.5"),
    ],
)
def test_those_who_gain_or_lose_treatment_are_named_by_score(below, baseline, cutoff, kind, who):
    goal = Goal(treat_below=below, lower_is_better=below)
    decision = decide(baseline=baseline, cutoffs=[cutoff], goal=goal)
    (moved,) = [group for group in groups(decision) if group.kind in ("gain", "lose")]
    assert (moved.kind, moved.who) == (kind, who)
    assert moved.share == pytest.approx(0.5 if math.isinf(baseline) else 0.3, abs=0.03)
    assert sum(group.share for group in groups(decision)) == pytest.approx(1)


def test_users_text_stays_text_and_the_page_needs_no_network():
    decision = decide(goal=Goal(guardrails=[Guardrail(HOSTILE, 2)]))
    names = {"score_name": "</svg><b>$\\é 年齢$", "outcome_name": HOSTILE, "warnings": (HOSTILE,)}
    record = record_of(
        replace(decision, **names),
        advice=(HOSTILE,),
        settings={"covariates": [HOSTILE, "=1+1", "{{ 7 * 7 }}"]},
        findings=(Finding(HOSTILE, "warning", HOSTILE),),
    )
    page = Page(render_report(record))
    assert not {"script", "link", "img", "iframe"} & set(page.tags)
    assert f"{HOSTILE}, =1+1, {{{{ 7 * 7 }}}}" in page.text
    assert "Cutoff on </svg><b>$\\é 年齢$" in page.pieces
    targets = [value for name, value in page.attributes if name.endswith(("href", "src"))]
    assert {target[0] for target in targets} == {"#"}
    ids = [value for name, value in page.attributes if name == "id"]
    assert len(ids) == len(set(ids))


@pytest.mark.slow
def test_the_users_matplotlib_settings_neither_change_the_report_nor_are_changed(adopted):
    plain = render_report(record_of(adopted))
    with mpl.rc_context({"text.usetex": True, "lines.markeredgewidth": 9, "svg.fonttype": "path"}):
        assert render_report(record_of(adopted)) == plain
        assert (mpl.rcParams["text.usetex"], mpl.rcParams["svg.fonttype"]) == (True, "path")


def test_a_share_is_never_rounded_to_none_or_all():
    shares = [0, 0.0002, 0.539, 0.9998, 1]
    assert list(map(percent, shares)) == ["0%", "<0.1%", "53.9%", ">99.9%", "100%"]
