"""Trying a review for free, being told before it overspends, and leaving nothing for a typo."""

import json
import os
import pty
import uuid

import numpy as np
import pytest
from click.testing import CliRunner

import cspi
from cspi import InputError, pipeline
from cspi.design.question import pose
from cspi.flows.cli import cli
from cspi.flows.review import review
from cspi.planning.detectable import detectable
from cspi.tasks.record.store import experiment_name, load_record, review_runs
from cspi.tasks.review.demo import coupon_experiment
from cspi.tasks.review.reproduction import reproduce
from cspi.tasks.rollout.journal.store import Journal
from cspi.tasks.runtime import mlflow_client
from tests.support.experiments import trial


@pytest.fixture
def settings(servers, tmp_path):
    coupon_experiment(2000).to_csv(tmp_path / "rows.csv", index=False)
    roles = {"score": "risk", "treatment": "coupon", "outcome": "spend", "baseline": "none"}
    names = {"policy": f"dry-{uuid.uuid4().hex}", "data": str(tmp_path / "rows.csv")}
    return roles | names | {"learner": "linear"}


def flags(settings):
    named = (f"--{key}={value}" for key, value in settings.items() if key != "data")
    return ["review", settings["data"], *named]


def dry(settings, *more):
    return (
        CliRunner()
        .invoke(cli, [*flags(settings), "--dry-run", *more], catch_exceptions=False)
        .stdout
    )


def has_experiment(settings):
    return mlflow_client().get_experiment_by_name(experiment_name(settings["policy"])) is not None


def test_a_dry_run_stores_and_spends_nothing_and_does_not_tell_the_gain(settings):
    printed = json.loads(dry(settings, "--json"))
    assert not printed.keys() & {"gain", "lower_bound", "cutoff", "curve", "decision", "reason"}
    assert (printed["rows_used"], printed["would_spend"], printed["within_budget"]) == (
        2000,
        0.05,
        True,
    )
    assert "Smallest gain per unit that it could detect" in dry(settings)
    assert not has_experiment(settings)
    assert Journal(settings["policy"]).state.history == []


def test_the_detectable_gain_does_not_depend_on_the_answer():
    def found(**goal):
        asked = {
            "method": "full-band",
            "goal": cspi.Goal(**goal),
            "options": cspi.Options(guard=False),
        }
        problem = pose(cspi.Experiment(**trial(1000)), baseline="none", cutoffs=[0, 1], **asked)
        return [each.at_least for each in detectable(pipeline.estimate(problem, "linear").testing)]

    assert found() == pytest.approx(found(lower_is_better=True))


@pytest.mark.slow
def test_the_detectable_gain_is_found_four_times_in_five():
    def posed(seed, effect):
        arguments = trial(1000, seed, effect=lambda _: effect)
        return pose(
            cspi.Experiment(**arguments), baseline="none", cutoffs=["all"], method="full-band"
        )

    found = detectable(pipeline.estimate(posed(0, 0.0), "linear").testing)
    assert [each.method for each in found] == ["full-band", "cspi-mt", "cspi"]
    problems = [posed(seed, found[0].at_least) for seed in range(150)]
    adopted = [
        pipeline.decide(pipeline.estimate(problem, "linear")).adopted for problem in problems
    ]
    assert np.mean(adopted) == pytest.approx(0.8, abs=0.1)


@pytest.mark.parametrize("typo", [{"score": "rsik"}, {"treated": "yse"}])
def test_a_mistyped_review_leaves_no_experiment(settings, typo):
    with pytest.raises(InputError, match="Did you mean"):
        review(settings | typo)
    assert not has_experiment(settings)


def test_a_terminal_is_asked_before_a_second_try_overspends(settings, monkeypatch):
    review(settings)
    assert json.loads(dry(settings, "--json"))["would_spend"] == 0
    assert "First run `cspi rollout renew`" in dry(settings | {"seed": 1})

    ours, theirs = pty.openpty()
    os.write(ours, b"n\n")
    with os.fdopen(theirs) as keys, os.fdopen(os.dup(theirs), "w") as screen:
        with monkeypatch.context() as on_a_terminal:
            on_a_terminal.setattr("sys.stdin", keys)
            on_a_terminal.setattr("sys.stderr", screen)
            with pytest.raises(SystemExit) as ended:
                cli(flags(settings | {"seed": 1}))
        shown = os.read(ours, 10_000).decode()
    os.close(ours)
    assert ended.value.code == 1
    assert "over the budget" in " ".join(shown.split())
    assert len(review_runs(settings["policy"])) == len(Journal(settings["policy"]).state.looks) == 1


def test_lean_fits_are_recorded_and_an_earlier_look_is_taken_again_without_them(
    settings, monkeypatch
):
    first = review(settings)
    monkeypatch.setattr("cspi.settings.LEAN_ROWS", 1000)
    again, lean = review(settings), review(settings | {"gamma": 0.04})
    assert again.record.budget.repeat
    assert again.decision == first.decision
    assert lean.record.settings["lean"] is True
    assert not np.array_equal(lean.decision.curve.gain, first.decision.curve.gain)
    assert all(reproduce(load_record(each.run_id)).matches for each in (first, lean))
