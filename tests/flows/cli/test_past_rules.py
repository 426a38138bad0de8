"""Reviews of challengers, arms, learnt scores and prepared tables, from the flow to `reproduce`."""

import json
from pathlib import Path
from uuid import uuid4

import pandas as pd
import pytest

from cspi.flows.review import review
from cspi.tasks.record.listing import list_reviews
from cspi.tasks.record.store import load_record
from cspi.tasks.runtime import mlflow_client
from tests.cspi.test_menus import mailing
from tests.flows.cli.test_past_reviews import run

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
