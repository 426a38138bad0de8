"""The release writes a home. Today's code must go on from there as the release itself does."""

import re
import shutil

import pytest

from tests.release.programs import home
from tests.support.release import SENTENCES, differences, run_program

pytest.importorskip("distributed", reason="the dask extra is not installed")

LOOSE = SENTENCES | {"assigned_at", "at", "page", "started", "stops"}


@pytest.fixture(scope="module")
def halves(release, servers, tmp_path_factory):
    """Both go on in the same folder, because MLflow stores absolute paths."""
    folder = tmp_path_factory.mktemp("shop")
    halfway = tmp_path_factory.mktemp("copy") / "shop"
    (entrypoint,) = re.findall(r"entrypoint: (\S+)", (release / "infra/prefect.yaml").read_text())
    own = {"CSPI_HOME": folder / "home", "MLFLOW_TRACKING_URI": None}
    released = run_program(home.both_halves, folder, halfway, entrypoint, release=release, **own)
    shutil.rmtree(folder)
    halfway.rename(folder)
    return released, run_program(home.go_on, folder, entrypoint, **own)


@pytest.fixture(scope="module")
def today(halves):
    return halves[1]


@pytest.mark.parametrize("part", ["deployment", "reading", "same looks", "ramp", "other commands"])
def test_every_key_and_value_is_that_of_the_release(part, halves, today):
    assert differences(halves[0]["answers"][part], today[part], LOOSE) == []


def test_every_command_that_prints_json_is_compared(halves):
    assert halves[0]["not asked"] == []
    assert halves[0]["answers"]["same looks"]["by hand"]["left_out"], "its keys go uncompared"


def test_the_reviews_are_listed_and_reproduced(halves, today):
    reproduced = today["reading"]["reproduced"]
    listed = {run["run_id"]: run["status"] for run in today["reading"]["runs"]["runs"]}
    assert reproduced.keys() == {"week 1", "week 2", "by hand", "partitioned", "refused"}
    for name, found in reproduced.items():
        released = halves[0]["answers"]["reading"]["reproduced"][name]
        assert len(found["stops"]) == len(released["stops"]), name
        assert (found["data_matches"], found["result_matches"]) == (True, True), name
        assert listed[found["run_id"]] == ("refused" if name == "refused" else "finished")


def test_the_same_look_is_free_though_the_budget_is_spent(today):
    for review in (today["deployment"], *today["same looks"].values()):
        budget = review["budget"]
        assert (budget["repeat"], budget["within_budget"]) == (True, True)
        assert budget["spent"] == pytest.approx(budget["limit"])


def test_the_ramp_goes_on_to_production(today):
    before, ramp = today["reading"]["status"], today["ramp"]
    assert (before["share"], ramp["same rows"]["share"], ramp["check"]["share"]) == (0.5, 0.5, 1)
    assert ramp["promote"]["production"] == before["candidate"]
    assert ramp["rollback"]["production"] == before["production"]


def test_the_model_answers_as_assign_does_and_has_no_version_twice(today):
    during, after = today["reading"]["serving"], today["ramp"]["serving"]
    assert set(during["assigned"]["group"]) == {"production", "candidate", "holdout"}
    for serving in (during, after):
        assert serving["answers"]["live"]["treatment"] == serving["assigned"]["treatment"]
        assert len(set(serving["versions"])) == len(serving["versions"])


def test_the_history_is_word_for_word_the_same(halves, today):
    history = halves[0]["answers"]["reading"]["history"]
    assert differences(history, today["reading"]["history"], loose=()) == []
