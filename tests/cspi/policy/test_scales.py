"""Dates and ordered categories as scores decide what their numbers would, under their own names."""

import pickle
from dataclasses import replace
from datetime import date, datetime

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cspi
from cspi.policy.cutoffs import DATES, cutoff_label
from cspi.policy.scales import as_given, on_scale
from cspi.tasks.record.codec import decode, encode

TIERS = ["none", "tin", "silver", "gold"]
RNG = np.random.default_rng(0)
RANK, TREATED = RNG.integers(0, 4, 3000), RNG.integers(0, 2, 3000)
ROWS = pd.DataFrame(
    {
        "rank": RANK,
        "tier": pd.Categorical.from_codes(RANK, TIERS, ordered=True),
        "joined": pd.Timestamp("2024-01-01") + pd.to_timedelta(RANK, "D"),
        "noise": RNG.random(3000),
        "t": TREATED,
        "y": TREATED * (RANK - 1.5) + RNG.normal(size=3000),
    }
)
AS_TEXT = ROWS.astype({"tier": str, "joined": str})


def read(score, rows=ROWS, **settings):
    return cspi.Experiment.from_frame(rows, score=score, treatment="t", outcome="y", **settings)


def decide(experiment, baseline="none", **settings):
    settings = {"learner": "linear", "method": "full-band"} | settings
    return cspi.improve(experiment, baseline=baseline, **settings)


@pytest.mark.parametrize(
    ("score", "rows", "settings", "baseline", "best"),
    [
        ("tier", ROWS, {}, "Gold", "silver"),
        ("tier", AS_TEXT, {"levels": TIERS}, "gold", "silver"),
        ("tier", pl.from_pandas(AS_TEXT).cast({"tier": pl.Enum(TIERS)}), {}, "gold", "silver"),
        ("tier", duckdb.from_df(ROWS), {}, "gold", "silver"),
        ("joined", ROWS, {}, date(2024, 1, 4), "2024-01-03"),
        ("joined", AS_TEXT, {}, "2024-01-04", "2024-01-03"),
        (
            "joined",
            ROWS.assign(joined=ROWS["joined"].dt.date),
            {},
            ROWS["joined"].max(),
            "2024-01-03",
        ),
    ],
)
@pytest.mark.slow
def test_the_decision_is_that_of_the_numbers(score, rows, settings, baseline, best):
    decision, expected = decide(read(score, rows, **settings), baseline), decide(read("rank"), 3)
    assert decision.gain == pytest.approx(expected.gain)
    assert (str(decision.cutoff), decision.rule.key) == (best, f"{score}>={best}")
    assert f"Treat those with {score} >= {best} in place of" in decision.reason
    assert best in decision.curve.to_frame()["cutoff"].tolist()
    for stored in (decode(cspi.Decision, encode(decision)), pickle.loads(pickle.dumps(decision))):
        assert (stored, repr(stored), repr(stored.curve)) == (
            decision,
            repr(decision),
            repr(decision.curve),
        )
        for table in (rows, ROWS, AS_TEXT):
            assert stored.assign(table).tolist() == (RANK >= 2).tolist()
    assert decision.treats(ROWS[score]).tolist() == (RANK >= 2).tolist()
    units = AS_TEXT.head(20).to_dict("records")
    assert [decision.rule.decide(unit)[1] for unit in units] == (RANK[:20] >= 2).tolist()


def test_arrays_and_challengers_may_be_dates_and_categories():
    arrays = {"treatment": TREATED, "outcome": ROWS["y"], "challengers": {"tier": ROWS["tier"]}}
    days = np.datetime64("2024-01-01") + RNG.integers(0, 9, 3000)
    decision = decide(cspi.Experiment(score=days, **arrays), np.datetime64("2024-01-05"))
    assert (decision.rule.key, decision.baseline_rule.key) == ("tier>=silver", "score>=2024-01-05")
    assert decision.assign(AS_TEXT).tolist() == (RANK >= 2).tolist()


def test_a_learnt_score_reads_them_as_the_review_did():
    experiment = read("noise", challengers=["tier", "joined"])
    (learnt,) = decide(experiment, learn_score=True).learnt
    score = learnt.evaluate(AS_TEXT)[0]
    assert np.corrcoef(score, RANK)[0, 1] > 0.9
    np.testing.assert_array_equal(score, learnt.evaluate(experiment.features)[0])
    assert learnt.evaluate_one(AS_TEXT.iloc[0].to_dict())[0] == score[0]


def test_a_level_called_none_is_not_no_one():
    lowest = decide(read("tier"), '"none"', cutoffs=["gold"])
    assert (lowest.baseline_share, cutoff_label(lowest.baseline)) == (1, '"none"')
    assert decide(read("tier"), "none").baseline_share == 0


def test_a_rule_keeps_its_level_when_another_is_added_below():
    rule = decide(read("tier")).rule
    later = decide(read("tier", levels=["lead", *TIERS]), rule)
    assert later.baseline_rule.treats_like(rule)
    assert later.baseline_share == pytest.approx((RANK >= 2).mean())
    assert not replace(later.baseline_rule, cutoff=float(rule.cutoff)).treats_like(rule)
    with pytest.raises(cspi.InputError, match="in another order"):
        decide(read("tier", levels=TIERS[::-1]), rule)


@pytest.mark.parametrize(
    ("score", "cutoff", "words"),
    [
        ("tier", 2, 'must be one of the levels "none", "tin"'),
        ("tier", "iron", "must be one of the levels"),
        ("joined", 2024, "must be a date"),
        ("joined", "01/02/2024", "must be a date"),
        ("rank", "2024-01-02", "must be a number"),
        ("rank", "gold", "must be a number"),
    ],
)
def test_a_cutoff_of_another_kind_than_its_score_is_refused(score, cutoff, words):
    for asked in ({"baseline": cutoff}, {"cutoffs": [cutoff]}):
        with pytest.raises(cspi.InputError, match=words):
            decide(read(score), **asked)


@pytest.mark.parametrize("score", ["tier", "joined"])
@pytest.mark.parametrize("cell", ["iron", 2, 45300.0, None])
def test_a_unit_off_the_scale_is_not_assigned(score, cell):
    rule = decide(read(score)).rule
    with pytest.raises(cspi.InputError, match="is missing or not"):
        rule.assign(pd.DataFrame({score: [cell]}))
    with pytest.raises(cspi.InputError, match="is missing or not"):
        rule.decide({score: cell})


@pytest.mark.parametrize(
    ("rows", "settings", "words"),
    [
        (AS_TEXT, {}, "the setting levels"),
        (ROWS.assign(tier=ROWS["tier"].cat.as_unordered()), {}, "the setting levels"),
        (AS_TEXT, {"levels": TIERS[:3]}, 'none of its levels.*"gold"'),
        (AS_TEXT.assign(tier=AS_TEXT["joined"].shift(fill_value="soon")), {}, "but not in 1 row"),
        (AS_TEXT.assign(tier="01/02/2024"), {}, "the day or the month"),
    ],
)
def test_a_score_with_no_clear_order_is_refused(rows, settings, words):
    with pytest.raises(cspi.InputError, match=words):
        read("tier", rows, **settings)


@pytest.mark.parametrize("score", ["tier", "joined"])
def test_treating_no_one_needs_no_scale(score):
    rule, units = cspi.Rule(score=score, cutoff=np.inf), AS_TEXT[RANK > 0]
    assert not rule.assign(units).any()
    assert rule.decide(units.iloc[0].to_dict())[1] == 0
    with pytest.raises(cspi.InputError, match="is missing"):
        rule.assign(units.shift())


def test_ordered_numbers_stay_numbers():
    rows = ROWS.assign(s=pd.Categorical(RANK * 10, ordered=True))
    assert decide(read("s", rows)).rule.key == "s>=20"


@given(st.datetimes(datetime(1700, 1, 1), datetime(2200, 1, 1)))
def test_a_moment_is_the_same_number_once_shown_and_read_back(moment):
    days = on_scale(pd.Series([moment]), DATES).values
    shown = cutoff_label(DATES.mark(days[0]))
    assert float(DATES.read(shown)) == on_scale(pd.Series([shown]), DATES).values[0] == days[0]
    assert on_scale(as_given(days, DATES), DATES).values == days


def test_messages_show_dates_as_dates():
    late = ROWS.assign(t=np.where(RANK == 3, 1, TREATED))
    assert "is 2024-01-04 (" in decide(read("joined", late), "all").warnings[0]
    with pytest.raises(
        cspi.InputError, match=r'"joined" predicts treatment: where it is.* 2024-01-0'
    ):
        decide(read("noise", late, covariates=["joined"]))
    far = "baseline 2030-01-01 is far outside .* from 2024-01-01 to 2024-01-04"
    assert pd.Series(decide(read("joined"), "2030-01-01").warnings).str.contains(far).any()
