"""Reviews of challengers, arms, learnt scores and prepared tables, from the flow to `reproduce`."""

import json
import re
from dataclasses import replace
from pathlib import Path
from uuid import uuid4

import numpy as np
import pandas as pd
import pytest
from prefect import get_client

from cspi import InputError
from cspi.flows.cli.review import show_review
from cspi.flows.review import review
from cspi.tasks.config.checked import Config
from cspi.tasks.record.artifacts import write_file
from cspi.tasks.record.codec import to_json
from cspi.tasks.record.listing import list_reviews
from cspi.tasks.record.model import RECORD_FILE, parse_record
from cspi.tasks.record.store import experiment_name, load_record, log_review, review_folder
from cspi.tasks.report.review_page import render_report
from cspi.tasks.review.reproduction import recompute, reproduce
from cspi.tasks.runtime import experiment_id, mlflow_client
from tests.cspi.test_menus import mailing
from tests.flows.cli.test_past_reviews import run, run_json
from tests.support.records import Page, record_of

ARMS = {"treated": ["mail", "call"], "cost": {"mail": 0, "call": 1}}


@pytest.fixture(scope="module")
def reviewed(servers, tmp_path_factory):
    data = tmp_path_factory.mktemp("rules") / "rows.csv"
    mailing().to_csv(data, index=False)
    shared = {"data": str(data), "treatment": "arm", "outcome": "y", "control": "nothing"}
    shared |= {"learner": "linear", "simulations": 1000, **ARMS}
    policy = f"rules-{uuid4().hex[:8]}"
    challenger = {"score": "old", "challengers": ["new"], "baseline": 0, "baseline_arm": "call"}
    learnt = {"learn_score": True, "covariates": ["new", "x", "region"], "baseline": "none"}
    return (
        review(shared | challenger | {"policy": policy, "cap": 4, "strata": ["region"]}),
        review(shared | learnt | {"policy": policy, "method": "full-band"}),
    )


def test_json_and_the_listing_name_the_score_and_the_arm(reviewed):
    challenger, learnt = (result.summary() for result in reviewed)
    expected = {"score": "new", "arm": "mail", "baseline_score": "old", "baseline_arm": "call"}
    assert (expected | {"doubts": [], "outcome": "y capped at 4"}).items() <= challenger.items()
    assert (learnt["score"][:7], learnt["arm"], learnt["baseline_score"]) == ("learnt-", None, None)
    listings = list_reviews(challenger["policy"])
    for listed, result in zip(listings, reviewed[::-1], strict=True):
        assert listed.rule.describe() == result.decision.rule.describe()
        assert listed.baseline_rule == result.decision.baseline_rule


def test_the_record_assigns_as_the_decision_does_and_holds_no_pickle(reviewed, tmp_path):
    result, frame = reviewed[1], mailing(500, seed=1)
    assert load_record(result.run_id).decision.assign(frame).equals(result.decision.assign(frame))
    folder = Path(mlflow_client().download_artifacts(result.run_id, "", str(tmp_path)))
    model = json.loads((folder / "models" / f"{result.decision.rule.score}.json").read_text())
    assert [effect["arm"] for effect in model["effects"]] == ["mail", "call"]
    assert not list(folder.rglob("*.pickle"))


def test_each_table_says_which_score_and_arm_a_row_is_about(reviewed, tmp_path):
    folder = Path(mlflow_client().download_artifacts(reviewed[0].run_id, "", str(tmp_path)))
    for name in ("estimates/all.csv", "test/bounds.csv", "test/selection.csv"):
        assert not pd.read_csv(folder / name).duplicated(["score", "arm", "cutoff"]).any()
    assert pd.read_csv(folder / "estimates/all-covariance.csv")["cutoff"].is_unique


def test_they_reproduce(reviewed):
    for result in reviewed:
        assert run("reproduce", result.run_id).stdout.startswith("REPRODUCED.")


def test_runs_and_compare_show_the_rules_and_call_a_capped_gain_capped(reviewed):
    first, second = reviewed
    _, learnt, capped = run("runs", "--policy", first.record.policy).stdout.splitlines()
    assert f"old >= 0 (call)  new >= {first.decision.rule.cutoff_text} (mail)" in capped
    assert (capped.count(" capped"), learnt.count(" capped")) == (2, 0)
    compared = run("compare", first.run_id, second.run_id)
    rows = list(map(str.split, compared.stdout.splitlines()))
    assert ["score", "new", second.decision.rule.score] in rows
    assert "gain capped" in compared.stdout
    assert "different caps" in compared.stderr


def test_mlflow_and_prefect_name_each_run_by_its_verdict_and_rule(reviewed):
    for result in reviewed:
        name = mlflow_client().get_run(result.run_id).info.run_name
        assert name.startswith(f"ADOPT {result.run_id[:8]} {result.record.policy}: treat ")
        assert result.decision.rule.score in name
        with get_client(sync_client=True) as client:
            assert client.read_flow_run(result.record.lineage.flow_run_id).name == name


def test_doubts_and_an_overspent_budget_stand_beside_adopt_everywhere(reviewed, capsys):
    sound, doubt, policy = reviewed[0], "The share changes.", f"doubt-{uuid4().hex[:8]}"
    tags = {"cspi.kind": "review", "cspi.policy": policy}
    run_id = (
        mlflow_client().create_run(experiment_id(experiment_name(policy)), tags=tags).info.run_id
    )
    record = replace(
        sound.record,
        lineage=replace(sound.record.lineage, run_id=run_id),
        decision=replace(sound.decision, doubts=(doubt,)),
        budget=replace(sound.record.budget, within_budget=False),
    )
    write_file(review_folder(run_id) / RECORD_FILE, to_json(record))
    log_review(run_id)
    doubted = replace(sound, record=record, decision=record.decision)
    show_review(doubted, as_json=False)
    printed, compared = capsys.readouterr().out, run("compare", sound.run_id, run_id)
    for text in (printed, run("runs", "--policy", policy).stdout, compared.output):
        assert "adopt (1 doubt, over budget)" in text.lower()
        assert doubt in text
    assert list_reviews(policy)[0].doubts == (doubt,)
    assert (doubted.summary()["decision"], doubted.summary()["doubts"]) == ("adopt", [doubt])


@pytest.mark.parametrize(
    ("settings", "assumed"),
    [
        ({"combine": "sum", "unit_id": "id"}, "Its outcome is the sum of its rows"),
        ({"count": "n"}, "as many separate units as the column n says"),
        ({"trials": "n", "outcome": "wins"}, "as many separate units as the column n says"),
        ({"missing": "zero", "outcome": "gappy"}, "A blank outcome or guardrail means zero"),
        ({"time_column": "day"}, "dated from 2026-03-01 to 2026-03-10"),
    ],
)
@pytest.mark.slow
def test_a_prepared_table_is_described_and_reproduces(settings, assumed, tmp_path):
    rows = mailing(1500).assign(id=range(1500), n=3)
    rows["day"] = pd.Timestamp("2026-03-01") + pd.to_timedelta(rows["id"] % 10, "D")
    rows = rows.assign(wins=np.clip(rows["y"].round(), 0, 3), gappy=rows["y"].where(rows["y"] > 0))
    if "combine" in settings:
        rows = pd.concat([rows, rows.assign(y=rows["returns"])])
    rows.to_csv(data := tmp_path / "rows.csv", index=False)
    roles = {"score": "new", "treatment": "arm", "treated": "mail", "control": "nothing"}
    asked = {"outcome": "y", "baseline": "none", "learner": "linear", "simulations": 500}
    checked, decision = recompute(Config({"data": str(data)} | roles | asked | settings), False)
    made = record_of(decision, settings=dict(checked.config), data=checked.summary)
    record = parse_record(to_json(made))
    assert assumed in Page(render_report(record)).text
    assert reproduce(record).matches


@pytest.mark.parametrize("score", ["joined", "tier"])
def test_a_date_or_a_category_is_never_shown_as_a_number(servers, score, tmp_path):
    rows = mailing(3000)
    rows["joined"] = pd.Timestamp("2024-01-01") + pd.to_timedelta((100 * rows["new"]).round(), "D")
    rows["tier"] = pd.qcut(rows["new"], 4, ["tin", "bronze", "silver", "gold"])
    rows.to_parquet(data := tmp_path / "rows.parquet")
    roles = {"score": score, "treatment": "arm", "outcome": "y", "control": "nothing"}
    asked = {"baseline": "all", "baseline_arm": "call", "learner": "linear", "simulations": 500}
    policy = f"named-{uuid4().hex[:8]}"
    result = review(
        {"data": str(data), "policy": policy, "challengers": ["old"]} | roles | ARMS | asked
    )
    summary, named = result.summary(), result.decision.rule.cutoff_text
    assert re.fullmatch(r"202\d-\d\d-\d\d|silver", named)
    assert all(isinstance(point["cutoff"], str) for point in summary["curve"])
    (listed,) = run_json("runs", "--policy", policy)["runs"]
    assert summary["cutoff"] == listed["cutoff"] == listed["rule"]["cutoff"] == named
    text = Page(result.report.read_text(encoding="utf-8")).text
    assert f"{score} ≥ {named}" in text
    assert not re.search(
        r"\b45[0-9]{3}\b(?![-.])", text.partition("Lineage")[0].replace(policy, "")
    )
    assert run("reproduce", result.run_id).exit_code == 0


def test_a_review_against_a_learnt_baseline_reproduces(reviewed):
    learnt = reviewed[1]
    config = Config(learnt.record.settings).changed(baseline=learnt.decision.rule, seed=1)
    checked, decision = recompute(config, False)
    made = record_of(decision, settings=dict(checked.config), data=checked.summary)
    record = parse_record(to_json(made))
    assert record.decision.baseline_rule.learnt == learnt.decision.rule.learnt
    assert learnt.decision.rule.score in Page(render_report(record)).text
    assert reproduce(record).matches


def test_a_review_that_was_refused_against_a_learnt_baseline_reproduces(reviewed, tmp_path):
    kind, limits = "expect_column_values_to_be_between", {"column": "y", "max_value": 0}
    suite = tmp_path / "suite.json"
    suite.write_text(json.dumps({"expectations": [{"type": kind, "kwargs": limits}]}))
    learnt, policy = reviewed[1], f"refused-{uuid4().hex[:8]}"
    config = Config(learnt.record.settings).changed(baseline=learnt.decision.rule)
    with pytest.raises(InputError, match="Your suite"):
        review(config.changed(policy=policy, suite=suite))
    (refused,) = list_reviews(policy)
    assert run("reproduce", refused.run_id).stdout.startswith("REPRODUCED.")
