"""Four published experiments, read as they are, against estimates made with other software."""

import math
from dataclasses import replace

import pytest

import cspi
from cspi.data.columns import Columns
from cspi.data.experiment import experiment_of
from cspi.data.parsed import parse
from cspi.tasks.tables import Source, read_table

JOBS = Columns(score="age", treatment="A_public", outcome="Y")
HILLSTROM = Columns(
    score="history",
    treatment="treatment",
    treated="Mens E-Mail",
    control="No E-Mail",
    outcome="spend",
    covariates=["recency", "history_segment", "mens", "womens", "zip_code", "newbie", "channel"],
)
SOCIAL_PRESSURE = Columns(
    score="yob",
    treatment="treatment",
    treated="Neighbors",
    control="Control",
    outcome="voted",
    covariates=["sex", "yob", "g2000", "g2002", "p2000", "p2002", "p2004", "hh_size"],
)
SIPP = Columns(
    score="inc",
    treatment="e401",
    outcome="net_tfa",
    covariates=["age", "inc", "educ", "fsize", "marr", "twoearn", "db", "pira", "hown"],
)


def review(path, columns):
    table = read_table(Source(path), lambda header: columns.resolve(header).needed, columns.text)
    experiment = experiment_of(parse(table.frame, columns, table.row_numbers))
    return cspi.improve(experiment, baseline="none")


def assert_treating_everyone_gains(decision, gain, se):
    everyone = decision.curve.to_frame().set_index("cutoff").loc[-math.inf]
    assert everyone.gain == pytest.approx(gain, abs=se)
    assert everyone.se == pytest.approx(se, rel=0.15)


@pytest.fixture
def jobs(shared_data):
    path = shared_data / "behaghel.csv"
    with path.open() as file:
        header = file.readline().strip().replace('"', "").split(",")
    return path, replace(JOBS, covariates=header[header.index("Y") + 1 :])


@pytest.mark.slow
def test_jobs_with_its_weights_is_balanced_and_shows_little(jobs):
    path, columns = jobs
    decision = review(path, replace(columns, weight="sw"))
    assert_treating_everyone_gains(decision, 0.013, 0.0095)
    assert not decision.adopted
    assert not decision.doubts
    assert not any("predicts treatment" in warning for warning in decision.warnings)


@pytest.mark.slow
def test_jobs_without_its_weights_triples_the_effect_and_warns(jobs):
    decision = review(*jobs)
    assert_treating_everyone_gains(decision, 0.042, 0.0077)
    assert any("predicts treatment" in warning for warning in decision.warnings)


def test_jobs_refuses_the_mirror_image_of_its_treatment(shared_data):
    with pytest.raises(cspi.InputError, match='"A_private" gives away the treatment'):
        review(shared_data / "behaghel.csv", replace(JOBS, covariates=["A_private", "Woman"]))


@pytest.mark.slow
def test_hillstrom_spend(shared_data):
    decision = review(shared_data / "hillstrom.csv", HILLSTROM)
    assert_treating_everyone_gains(decision, 0.76, 0.145)
    assert not decision.doubts


def test_hillstrom_refuses_conversion_as_a_covariate(shared_data):
    with pytest.raises(cspi.InputError, match='"conversion" gives away the outcome "spend"'):
        review(shared_data / "hillstrom.csv", replace(HILLSTROM, covariates=["conversion"]))


@pytest.mark.parametrize(("cluster", "se"), [("hh_id", 0.0032), (None, 0.0026)])
@pytest.mark.slow
def test_social_pressure(shared_data, cluster, se):
    path = shared_data / "social_pressure.csv.gz"
    decision = review(path, replace(SOCIAL_PRESSURE, cluster=cluster))
    assert_treating_everyone_gains(decision, 0.080, se)
    assert decision.adopted
    assert not decision.doubts


@pytest.mark.slow
def test_sipp_with_a_fitted_propensity(shared_data):
    decision = review(shared_data / "sipp1991.dta", replace(SIPP, propensity="fit"))
    assert_treating_everyone_gains(decision, 7_800, 1_130)
    assert not decision.doubts


def test_sipp_is_not_taken_for_a_randomised_test(shared_data):
    with pytest.raises(cspi.InputError, match=r'"inc" predicts treatment.*set propensity = "fit"'):
        review(shared_data / "sipp1991.dta", SIPP)
