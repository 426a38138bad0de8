"""What is stored with format 2 opens whole. The files in format-2 must never change."""

import json
from dataclasses import replace
from pathlib import Path

import pandas as pd

from cspi.tasks.record.codec import decode, encode
from cspi.tasks.record.model import parse_record
from cspi.tasks.report.review_page import render_report
from cspi.tasks.review.reproduction import reproduce
from cspi.tasks.rollout.journal.events import Resumed, from_text, to_text
from cspi.tasks.rollout.journal.state import State
from cspi.tasks.rollout.serving.monitoring import Sighting
from cspi.tasks.rollout.serving.plans import live_plan
from cspi.tasks.rollout.serving.registry import _digest
from tests.stored.test_format_1 import assert_holds


def stored(name, format=2):
    return (Path(__file__).with_name(f"format-{format}") / name).read_text(encoding="utf-8")


def journal(format=2):
    return [from_text(line) for line in stored("journal.jsonl", format).splitlines()]


def test_a_review_with_a_learnt_score_opens_whole_assigns_and_reproduces():
    record = parse_record(stored("review.json"))
    rows = Path(__file__).with_name("format-2") / "rows.csv"
    assert_holds(encode(record), json.loads(stored("review.json")))
    given = record.decision.assign(pd.read_csv(rows))
    assert given.value_counts().to_dict() == {"mail": 439, "nothing": 286, "call": 175}
    assert record.decision.doubts[0] in render_report(record)
    assert reproduce(record, data=str(rows)).result == {}


def test_a_journal_opens_whole_and_replays():
    events = journal()
    lines = map(json.loads, stored("journal.jsonl").splitlines())
    for event, line in zip(events, lines, strict=True):
        assert_holds({key: line[key] for key in ("format", "kind", "token")} | encode(event), line)
    plans = [live_plan(State.after("coupon", events[:n])).name for n in (3, 4, 5, 6)]
    assert plans == ["rollout-1/stage-1", "halt-none", "rollout-1/stage-1", "halt-all"]
    state = State.after("coupon", events)
    assert (len(state.rejections), state.rules.self_approval) == (1, False)
    assert state.metrics.treatment.treated == "Mens E-Mail"


def test_a_journal_of_rules_with_several_arms_and_a_learnt_score_gives_each_unit_its_arm():
    lines = stored("rules.jsonl").splitlines()
    events = [from_text(line) for line in lines]
    for event, line in zip(events, map(json.loads, lines), strict=True):
        assert_holds(json.loads(to_text(event)) | {"token": line["token"]}, line)
    units = pd.read_csv(Path(__file__).with_name("format-2") / "rows.csv").assign(id=range(900))
    ramp = live_plan(State.after("offers", events[:1]))
    given = ramp.assign(units)["arm"]
    assert (given.value_counts().to_dict(), _digest(ramp)[:16]) == (
        {"nothing": 341, "call": 321, "mail": 238},
        "ad961918a87c053c",
    )
    state = State.after("offers", events)
    assert state.account(state.production).looks == 1
    assert set(live_plan(state).assign(units)["arm"]) == {"call"}


def test_only_what_the_release_would_misread_is_written_as_format_2():
    def formats(events):
        return {json.loads(to_text(event))["format"] for event in events}

    configured, *_ = events = journal()
    usual = replace(configured, rules=replace(configured.rules, self_approval=True))
    assert (formats(events), formats([usual, *journal(1)])) == ({2}, {1})


def test_an_event_in_parts_and_a_comparison_for_drift_open_whole():
    params = json.loads(stored("long-event.json"))
    event = from_text(params["event-000006"], params)
    assert (type(event), event.reason[-12:]) == (Resumed, "last week's.")
    sighting = json.loads(stored("drift.json"))
    assert_holds(encode(decode(Sighting, sighting)), sighting)


def test_plans_keep_the_digests_by_which_their_versions_are_found():
    ramp, halt = State.after("coupon", journal(1)[:5]), State.after("coupon", journal())
    assert [_digest(live_plan(state)) for state in (ramp, halt)] == [
        "510f3d403543f7d52c2b1d1adbaa15ac69818bb982909d66652c06e673fdb8d0",  # The release's.
        "4a8c862e7fa6c56b48ab64cba12fbcf6cd8cedd73a5731616fabbe2dbfbc0bfc",
    ]
