"""A doubt, from the check that raises it to the terminal, the report, the listing and the gate."""

import json
import uuid
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from cspi.flows.cli import cli
from cspi.flows.plan import plan
from cspi.flows.review import review
from cspi.tasks.config.checked import Config
from cspi.tasks.record.store import load_record
from cspi.tasks.review.reproduction import reproduce
from cspi.tasks.rollout import handlers
from tests.support.designs import DESIGNS, ROLES, ramp


def run(*words):
    return CliRunner().invoke(cli, words, catch_exceptions=False).stdout


def objections(run_id):
    return {found.condition: found.reason for found in handlers.candidacy(run_id).objections}


def test_a_ramped_test_is_doubted_everywhere_until_it_is_stratified(servers, tmp_path):
    ramp(np.random.default_rng(0), in_order=False).to_csv(tmp_path / "rows.csv", index=False)
    asked = {"baseline": "none", "method": "full-band", "learner": "linear"}
    settings = ROLES | asked | {"policy": f"ramped-{uuid.uuid4().hex}"}
    flags = [str(tmp_path / "rows.csv"), *(f"--{key}={value}" for key, value in settings.items())]
    settings["data"], remedy = flags[0], 'set strata = ["day"]'

    dry = json.loads(run("review", *flags, "--time-column=day", "--dry-run", "--json"))
    assert remedy in dry["doubts"][0]
    dated = review(settings | {"time_column": "day"})
    assert dated.summary()["decision"] == "adopt"
    assert remedy in dated.summary()["doubts"][0]
    assert "The treated share changes" in Path(dated.report).read_text()
    assert "adopt (1 doubt)" in run("runs", "--policy", settings["policy"])
    assert remedy in objections(dated.run_id)["doubts"]

    undated = review(settings)
    assert (undated.decision.doubts, undated.record.budget.repeat) == ((), True)
    assert remedy in objections(undated.run_id)["doubts"]

    mended = review(settings | {"time_column": "day", "strata": ["day"]})
    assert (mended.decision.adopted, mended.decision.doubts) == (False, ())
    assert reproduce(load_record(mended.run_id)).matches
    assert json.loads(run("plan", *flags, "--strata=day", "--sizes=40000", "--json"))["outlooks"]


@pytest.mark.parametrize("name", ["sites", "orders", "blank spend", "totals"])
def test_the_right_settings_go_through_a_schedule_a_plan_and_a_reproduction(
    name, servers, tmp_path
):
    design = DESIGNS[name]
    design.draw(np.random.default_rng(0)).to_csv(tmp_path / "rows.csv", index=False)
    named = {"policy": f"mended-{uuid.uuid4().hex}", "data": str(tmp_path / "rows.csv")}
    settings = ROLES | named | design.right | {"baseline": "all", "learner": "linear"}
    settings |= {"method": "full-band", "cutoffs": ["none"]}

    done = review(settings | {"schedule": {"reviews": 2}}, scheduled=True)
    curve = done.decision.curve
    assert (done.decision.gamma, done.decision.doubts) == (0.025, ())
    assert curve.gain[0] == pytest.approx(-design.gain, abs=3 * curve.se[0])
    assert reproduce(load_record(done.run_id)).matches
    assert plan(Config(settings), [100_000]).pilot_rows == done.record.data.rows_used
