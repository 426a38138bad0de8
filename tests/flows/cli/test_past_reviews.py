"""`cspi runs`, `compare` and `reproduce`, on a few real reviews that are made once."""

import csv
import json
import re
from pathlib import Path
from types import SimpleNamespace
from uuid import uuid4

import pandas as pd
import pytest
from click.testing import CliRunner

from cspi import InputError
from cspi.flows.cli import cli
from cspi.flows.review import review
from cspi.tasks.config.checked import Config
from cspi.tasks.record import store
from cspi.tasks.record.codec import to_json
from cspi.tasks.review.demo import coupon_experiment
from cspi.tasks.review.reproduction import recompute, reproduce
from cspi.tasks.rollout.journal.store import Journal
from cspi.tasks.runtime import ServerError, experiment_id, mlflow_client
from tests.support.records import Page, record_of
from tests.support.servers import refusing_address

SCORE, OUTCOME, GUARDRAIL = "<script>alert(1)</script>", "=1+1", "@SUM(1)"


def run(*args):
    return CliRunner().invoke(cli, list(map(str, args)), catch_exceptions=False)


def run_json(*args):
    return json.loads(run(*args, "--json").stdout)


@pytest.fixture(scope="module")
def past(servers, tmp_path_factory):
    """An adoption, a keep, a refusal and a failure, in that order."""
    data = tmp_path_factory.mktemp("past") / "rows.csv"
    rows = coupon_experiment(4000).rename(
        columns={"risk": SCORE, "spend": OUTCOME, "tenure_months": GUARDRAIL}
    )
    rows.assign(constant=1).to_csv(data, index=False)
    settings = {
        "policy": f"past-{uuid4().hex[:8]}",
        "data": str(data),
        "score": SCORE,
        "treatment": "coupon",
        "outcome": OUTCOME,
        "covariates": ["past_*"],
        "guardrails": [{"name": GUARDRAIL, "margin": 10}],
        "baseline": "none",
        "learner": "linear",
        "simulations": 1000,
    }
    adopt = review(settings)
    keep = review(settings | {"cost": 50, "method": "full-band", "gamma": 0.01})
    for broken in ({"score": "constant"}, {"data": str(data.with_name("gone.csv"))}):
        with pytest.raises(InputError):
            review(settings | broken)
    failed, refused, *_ = (found.info.run_id for found in store.review_runs(settings["policy"]))
    return SimpleNamespace(
        settings=settings,
        policy=settings["policy"],
        data=data,
        adopt=adopt,
        keep=keep,
        refused=refused,
        failed=failed,
    )


def test_runs_lists_each_review_as_what_it_is_newest_first(past):
    listed = run_json("runs", "--policy", past.policy)["runs"]
    assert [(item["status"], item["decision"]) for item in listed] == [
        ("failed", None),
        ("refused", None),
        ("finished", "keep"),
        ("finished", "adopt"),
    ]
    assert "gone.csv" in listed[0]["error"]
    decision = past.adopt.decision
    expected = {"baseline": "none", "cutoff": decision.cutoff, "lower_bound": decision.lower_bound}
    assert expected.items() <= listed[-1].items()
    lines = [line.split() for line in run("runs").stdout.splitlines() if past.policy in line]
    assert [line[4] for line in lines] == ["failed", "refused", "keep", "adopt"]


def test_a_run_that_died_while_it_was_logged_shows_no_decision(servers):
    policy = f"died-{uuid4().hex[:8]}"
    tags = {"cspi.kind": "review", "cspi.policy": policy, "cspi.decision": "adopt"}
    mlflow_client().create_run(experiment_id(store.experiment_name(policy)), tags=tags)
    (listed,) = run_json("runs", "--policy", policy)["runs"]
    assert (listed["status"], listed["decision"]) == ("unfinished", None)


def test_a_policy_name_is_never_read_as_a_filter(past):
    assert "no review" in run("runs", "--policy", f"past_{past.policy[5:]}").stdout
    with pytest.raises(InputError, match="policy is"):
        run("runs", "--policy", "x' OR name != '")


def test_the_start_of_an_id_names_a_review(past):
    assert store.load_report(past.adopt.run_id[:8]) == past.adopt.report.read_text(encoding="utf-8")
    assert store.load_record(past.adopt.run_id[:8].upper()).lineage.run_id == past.adopt.run_id
    for unknown in ("0123456789ab", "%", "a' OR 'a"):
        with pytest.raises(InputError, match="There is no run"):
            store.load_record(unknown)


def test_a_start_that_fits_two_reviews_is_refused(past, monkeypatch):
    # With no character given, every review fits.
    monkeypatch.setattr(store, "_ID_PREFIX", re.compile(""))
    with pytest.raises(InputError, match="Give more of the id"):
        store.full_run_id("")


def test_compare_shows_what_differs_and_overlays_the_curves(past):
    ids = [past.adopt.run_id, past.keep.run_id]
    found = run_json("compare", ids[0][:8], ids[1])
    assert found["runs"] == ids
    assert found["differences"]["decision"]["decision"] == ["adopt", "keep"]
    assert found["differences"]["settings"].keys() == {"cost", "method", "gamma"}
    assert found["differences"]["data"] == {}
    page = Page(Path(found["page"]).read_text(encoding="utf-8"))
    names = [f"{ids[0][:8]} ADOPT, cost = 0", f"{ids[1][:8]} KEEP, cost = 50"]
    assert found["names"] == names
    assert " ".join(names) in page.text
    assert "script" not in page.tags
    plain = run("compare", *ids)
    assert ["method", "cspi-mt", "full-band"] in map(str.split, plain.stdout.splitlines())
    assert "different costs" in plain.stderr


def test_compare_refuses_one_run_and_a_run_without_a_record(past):
    assert run("compare", past.adopt.run_id).exit_code == 2
    with pytest.raises(InputError, match="ended before it had a result"):
        run("compare", past.adopt.run_id, past.failed)


def test_every_review_reproduces_without_logging_or_spending_anything(past):
    runs, state = len(store.review_runs(past.policy)), Journal(past.policy).state
    for run_id in (past.adopt.run_id, past.keep.run_id, past.refused):
        result = run("reproduce", run_id)
        assert (result.exit_code, result.stdout.split()[0]) == (0, "REPRODUCED.")
    assert (len(store.review_runs(past.policy)), Journal(past.policy).state) == (runs, state)


def test_the_same_rows_in_another_place_and_format_reproduce(past, tmp_path):
    pd.read_csv(past.data).to_parquet(moved := tmp_path / "moved.parquet")
    assert run("reproduce", past.adopt.run_id, "--data", moved).exit_code == 0


def test_one_changed_value_is_a_mismatch_of_data_and_result(past, tmp_path):
    rows = pd.read_csv(past.data)
    rows.loc[0, OUTCOME] += 1
    rows.to_csv(changed := tmp_path / "changed.csv", index=False)
    result = run("reproduce", past.adopt.run_id, "--data", changed)
    assert result.exit_code == 1
    assert "The data differs" in result.stdout
    assert "The result differs" in result.stdout


def test_data_and_result_are_judged_apart_and_new_versions_are_named(past, monkeypatch):
    record = store.load_record(past.adopt.run_id)
    record.settings["seed"] = 1
    record.lineage.versions["numpy"] = "1.0"
    monkeypatch.setattr(store, "load_record", lambda run_id: record)
    found = run_json("reproduce", past.adopt.run_id)
    assert (found["data_matches"], found["result_matches"]) == (True, False)
    assert found["differences"]["versions"].keys() == {"numpy"}


def test_column_names_stay_text_in_the_report_and_every_exported_table(past, tmp_path):
    folder = Path(mlflow_client().download_artifacts(past.adopt.run_id, "", str(tmp_path)))
    page = Page((folder / "report.html").read_text(encoding="utf-8"))
    assert "script" not in page.tags
    assert f"Treat those with {SCORE} ≥" in page.text
    cells = {
        cell
        for path in folder.rglob("*.csv")
        for row in csv.reader(path.read_text(encoding="utf-8").splitlines())
        for cell in row
    }
    assert {f"'{OUTCOME}", f"'{GUARDRAIL}", f"'{OUTCOME} at all"} <= cells
    assert not [cell for cell in cells if cell.startswith(("=", "@"))]


def test_an_mlflow_that_is_away_is_named_and_waiting_reviews_are_still_mentioned(monkeypatch):
    waiting = store.review_folder("a" * 32) / "review.json"
    waiting.parent.mkdir(parents=True)
    waiting.write_text(to_json(record_of(None)), encoding="utf-8")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://{refusing_address()}")
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
    listed, synced = (CliRunner().invoke(cli, args) for args in (["runs"], ["runs", "--sync"]))
    assert isinstance(listed.exception, ServerError)
    assert "cspi runs --sync" in listed.stderr
    assert "Could not log" in synced.stderr
    assert waiting.exists()


def test_a_review_by_partition_is_reproduced_by_partition(past, tmp_path):
    rows = pd.read_csv(past.data)
    for number in range(2):
        rows[number::2].to_parquet(tmp_path / f"part-{number}.parquet", index=False)
    checked, decision = recompute(Config(past.settings | {"data": str(tmp_path)}))
    record = record_of(
        decision, settings=dict(checked.config), data=checked.summary, findings=checked.findings
    )
    assert reproduce(record).matches
