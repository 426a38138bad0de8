"""What users stored with format 1 opens whole. The files beside this test must never change."""

import json
from pathlib import Path

import pytest

from cspi.errors import InputError
from cspi.tasks.config.checked import Config
from cspi.tasks.config.files import read_config_file
from cspi.tasks.record.codec import encode
from cspi.tasks.record.model import FORMAT, parse_record
from cspi.tasks.report.review_page import render_report
from cspi.tasks.review.reproduction import reproduce
from cspi.tasks.rollout.gate.budget import look_key
from cspi.tasks.rollout.journal.events import from_text
from cspi.tasks.rollout.journal.state import State

FOLDER = Path(__file__).with_name("format-1")
REVIEW = (FOLDER / "review.json").read_text(encoding="utf-8")


def assert_holds(opened, stored):
    """A later version may add fields, and may lose none."""
    if isinstance(stored, dict):
        for key, value in stored.items():
            assert_holds(opened[key], value)
    elif isinstance(stored, list):
        for now, then in zip(opened, stored, strict=True):
            assert_holds(now, then)
    else:
        assert opened == stored


def test_a_review_opens_whole_and_renders():
    record = parse_record(REVIEW)
    assert_holds(encode(record), json.loads(REVIEW))
    assert record.lineage.run_id in render_report(record)


def test_a_review_reproduces_from_its_data():
    reproduction = reproduce(parse_record(REVIEW), data=str(FOLDER / "rows.csv"))
    assert reproduction.matches, reproduction


def test_a_config_means_what_it_meant_and_is_still_the_same_look():
    config, record = Config(read_config_file(FOLDER / "policy.toml")), parse_record(REVIEW)
    assert_holds(dict(config) | {"data": "rows.csv"}, dict(record.settings))
    assert config.rules == record.rules
    assert look_key(config, record.data.sha256) == record.budget.look


def test_a_journal_opens_whole_and_replays():
    lines = (FOLDER / "journal.jsonl").read_text(encoding="utf-8").splitlines()
    events = [from_text(line) for line in lines]
    for event, stored in zip(events, map(json.loads, lines), strict=True):
        head = {key: stored[key] for key in ("format", "kind", "token")}
        assert_holds(head | encode(event), stored)
    assert State.after("coupon", events[:-1]).production.cutoff == 0.5
    assert str(State.after("coupon", events).production) == "no one"


def test_a_review_of_a_newer_format_is_refused():
    with pytest.raises(InputError, match="Upgrade cspi"):
        parse_record(json.dumps({"format": FORMAT + 1}))
