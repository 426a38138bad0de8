from dataclasses import replace

import pytest

from cspi import InputError
from cspi.tasks.record.comparison import compare
from cspi.tasks.record.model import Spending
from cspi.tasks.report.comparison_page import render_comparison
from cspi.tasks.report.values import told_apart
from cspi.tasks.review.reproduction import reproduce, result_changes
from tests.support.records import Page, decide, record_of


@pytest.fixture(scope="module")
def first():
    return record_of(decide())


def _other(first, **settings):
    return record_of(first.decision, "b" * 32, settings=first.settings | settings)


def test_only_what_differs_is_listed(first):
    other = _other(first, seed=1, weight="w")
    other = replace(other, lineage=replace(other.lineage, versions={"cspi": "0.2.0"}))
    comparison = compare([first, other])
    assert comparison.differences == {
        "decision": {},
        "data": {},
        "settings": {"seed": [0, 1], "weight": [None, "w"]},
        "versions": {"cspi": ["0.1.0", "0.2.0"]},
    }
    assert comparison.warnings == ()


@pytest.mark.parametrize("setting", ["baseline", "score", "outcome", "cost"])
def test_curves_that_answer_different_questions_come_with_a_warning(first, setting):
    comparison = compare([first, _other(first, **{setting: "<script>"})])
    page = Page(render_comparison(comparison))
    assert f"different {setting}s" in page.text
    assert "<script>" in page.text
    assert "script" not in page.tags


def test_a_refused_review_is_compared_without_a_curve(first):
    refused = [record_of(None, letter * 32) for letter in "bc"]
    page = Page(render_comparison(compare([first, refused[0]])))
    assert "Validation stopped the review bbbbbbbb" in page.text
    assert page.tags.count("svg") == 1
    assert "svg" not in Page(render_comparison(compare(refused))).tags


def test_a_weakened_adoption_is_not_shown_as_a_plain_one(first):
    spending = Spending(look="", repeat=False, within_budget=False, looks=2, spent=0.1, limit=0.05)
    comparison = compare([first, replace(_other(first, guard=False), budget=spending)])
    assert comparison.differences["decision"] == {"weaknesses": [None, "no guard, over budget"]}
    (warning,) = comparison.warnings
    assert "bbbbbbbb adopts, but it had no small-sample guard and is over" in warning


def test_a_review_is_not_compared_with_itself(first):
    with pytest.raises(InputError, match="different reviews, not 1"):
        compare([first, first])


def test_numbers_that_differ_never_look_the_same():
    assert told_apart([1 / 3, 0.5, None]) == ["0.333333", "0.5", "-"]
    assert told_apart([0.12345671, 0.12345672]) == ["0.12345671", "0.12345672"]


def test_rounding_reproduces_a_result_but_one_moved_point_does_not(first):
    decision, curve = first.decision, first.decision.curve
    rounded = replace(decision, curve=replace(curve, gain=curve.gain * (1 + 1e-10) + 1e-12))
    assert result_changes(decision, rounded) == {}
    gain = curve.gain.copy()
    gain[0] += curve.se[0] / 1000
    moved = replace(decision, curve=replace(curve, gain=gain))
    assert list(result_changes(decision, moved)) == ["gain at all"]
    assert result_changes(decision, None) == {"decision": ["adopt", "refused"]}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"learner": "Ridge()"}, "given from Python"),
        ({"learner": "linear", "query": "q", "data": "postgresql://me:***@db/x"}, "--data"),
    ],
)
def test_a_record_that_lacks_what_reproducing_needs_says_what_to_do(first, settings, message):
    with pytest.raises(InputError, match=message):
        reproduce(replace(first, settings=settings))
