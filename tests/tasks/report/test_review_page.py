import math
from dataclasses import replace

import matplotlib as mpl
import numpy as np
import pytest

from cspi import Goal, Guardrail, Options
from cspi.health import Finding
from cspi.tasks.record.codec import to_json
from cspi.tasks.record.model import Spending, parse_record
from cspi.tasks.report.review_page import render_report
from cspi.tasks.report.summary import groups, meaning_of_confidence, meaning_of_gain, verdict
from cspi.tasks.report.wording import percent
from cspi.text import amount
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


def test_the_users_matplotlib_settings_neither_change_the_report_nor_are_changed(adopted):
    plain = render_report(record_of(adopted))
    with mpl.rc_context({"text.usetex": True, "lines.markeredgewidth": 9, "svg.fonttype": "path"}):
        assert render_report(record_of(adopted)) == plain
        assert (mpl.rcParams["text.usetex"], mpl.rcParams["svg.fonttype"]) == (True, "path")


def test_a_share_is_never_rounded_to_none_or_all():
    shares = [0, 0.0002, 0.539, 0.9998, 1]
    assert list(map(percent, shares)) == ["0%", "<0.1%", "53.9%", ">99.9%", "100%"]
