import json
import math
from datetime import date
from pathlib import Path

import click
import pytest

import cspi
from cspi.flows.cli.options import read_config, setting_flags
from cspi.tasks.config.checked import Config
from cspi.tasks.config.table import SETTINGS

POLICY = """\
data = "rows.csv"
score = "âge"
treatment = "arm"
outcome = "Net spend (%)"
covariates = ["pre_*"]
baseline = 40
gamma = 0.1
treat_below = true

[[guardrails]]
name = "complaints"
margin = 0.01
lower_is_better = true
"""


def from_flags(*arguments):
    command = click.command()(setting_flags()(lambda **flags: read_config(flags)))
    return command(list(map(str, arguments)), standalone_mode=False)


@pytest.fixture
def policy(tmp_path):
    path = tmp_path / "policy.toml"
    path.write_text(POLICY, encoding="utf-8")
    return path


def test_a_file_and_flags_say_the_same_thing(policy):
    flags = from_flags(
        *(policy.parent / "rows.csv", "--score", "âge", "--treatment", "arm"),
        *("--outcome", "Net spend (%)", "--covariates", "pre_*", "--baseline", "40"),
        *("--gamma", "0.1", "--treat-below", "--guardrail", "complaints:0.01:lower"),
    )
    assert dict(flags) == dict(from_flags("--config", policy))
    assert flags.policy == "net-spend-by-âge"


def test_flags_override_the_file(policy):
    config = from_flags("--config", policy, "--baseline", "all", "--no-treat-below", "other.csv")
    assert (config.baseline, config.goal.treat_below, config.gamma) == (-math.inf, False, 0.1)
    assert config["data"] == str(Path.cwd() / "other.csv")


def test_flags_take_negative_numbers_and_awkward_names(policy):
    config = from_flags(
        *("--config", policy, "--baseline", "-1.5", "--cutoffs", "-2, -1,all"),
        *("--covariates", 'a:b,"c, d"', "--covariates", 'say "e"', "--guardrail", "x:y:2"),
    )
    assert (config.baseline, config.cutoffs) == (-1.5, [-2, -1, -math.inf])
    assert config.columns.covariates == ("a:b", "c, d", 'say "e"')
    assert config.goal.guardrails[-1] == cspi.Guardrail("x:y", 2)


def test_the_stored_view_is_whole_strict_json_that_reads_back(policy):
    config = from_flags(
        "--config", policy, "--cutoffs", "1,none", "--since", "2024-01-31", "--time-column", "t"
    )
    stored = json.loads(json.dumps(dict(config), allow_nan=False))
    assert stored.keys() >= SETTINGS.keys()
    assert dict(Config(stored)) == stored


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_reads_the_same(policy, encoding):
    expected = dict(from_flags("--config", policy))
    policy.write_text(POLICY, encoding=encoding, newline="\r\n")
    assert dict(from_flags("--config", policy)) == expected


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("gamma =", "gama =", 'Did you mean "gamma"'),
        ("margin =", "marign =", 'Did you mean "margin"'),
        ("0.1", '"5%"', "gamma is '5%'; it must be a number"),
        ("true\n\n", '"no"\n', "treat_below is 'no'; it must be true or false"),
        ("0.1", "0,1", "not valid TOML.*line 7"),
        ('["pre_*"]', '"a,b"', "list in square brackets"),
        ("gamma", "format = 2\ngamma", "Upgrade cspi"),
        ("gamma", 'policy = "a/b"\ngamma', "policy is 'a/b'"),
        ("rows.csv", "${CSPI_NOT_SET}", "CSPI_NOT_SET, which is not set"),
    ],
)
def test_a_mistake_in_the_file_is_named(policy, old, new, message):
    policy.write_text(POLICY.replace(old, new), encoding="utf-8")
    with pytest.raises(cspi.InputError, match=message):
        from_flags("--config", policy)


def test_all_problems_come_in_one_message(policy):
    policy.write_text(POLICY.replace("gamma", "gama").replace("= 40", '= "soon"'), encoding="utf-8")
    with pytest.raises(cspi.InputError) as raised:
        from_flags("--config", policy, "--folds", "1", "--method", "best")
    assert len(raised.value.problems) == 4


@pytest.mark.parametrize("password", ["hunter2", "${CSPI_TEST_PASSWORD}"])
def test_a_password_is_used_but_not_shown(policy, monkeypatch, password):
    monkeypatch.setenv("CSPI_TEST_PASSWORD", "hunter2")
    config = from_flags(
        "--config", policy, f"postgresql://me:{password}@127.0.0.1/db", "--query", "select 1"
    )
    assert "hunter2" in config.source.data
    assert "hunter2" not in repr(config) + json.dumps(dict(config))
    if password.startswith("$"):
        assert "hunter2" in Config(dict(config)).source.data


def test_guardrail_flags_add_to_the_file_and_replace_only_their_namesake(policy):
    added = from_flags("--config", policy, "--guardrail", "returns:2").goal.guardrails
    assert added == (cspi.Guardrail("complaints", 0.01, True), cspi.Guardrail("returns", 2))
    replaced = from_flags("--config", policy, "--guardrail", "Complaints:0.5:lower").goal.guardrails
    assert replaced == (cspi.Guardrail("Complaints", 0.5, True),)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--guardrail", "returns:1", "--guardrail", "Returns:2"], '"returns" is named twice'),
        (["--baseline", "inf"], "baseline cannot hold inf"),
        (["--cutoffs", "1,-inf"], "cutoffs cannot hold inf"),
        (["--cutoffs", "1,000,2,000"], "write 1000, not 1,000"),
        (["--cutoffs", "1,050"], "'050'"),
    ],
)
def test_flags_that_could_be_misread_are_refused(policy, flags, message):
    with pytest.raises(cspi.InputError, match=message):
        from_flags("--config", policy, *flags)


def test_infinity_in_a_file_is_refused_only_when_treating_below(policy):
    policy.write_text(POLICY.replace("baseline = 40", "baseline = inf"), encoding="utf-8")
    with pytest.raises(cspi.InputError, match="Write none"):
        from_flags("--config", policy)
    assert from_flags("--config", policy, "--no-treat-below").baseline == math.inf


def test_round_cutoffs_are_not_taken_for_thousands(policy):
    config = from_flags("--config", policy, "--cutoffs", "0,0.05,100,200,300")
    assert config.cutoffs == [0, 0.05, 100, 200, 300]


def test_a_baseline_may_be_a_date_or_a_level():
    given = {"data": "rows.csv", "score": "s", "treatment": "t", "outcome": "y"}
    assert Config(given | {"baseline": date(2024, 1, 31)})["baseline"] == "2024-01-31"
    tiers = Config(given | {"baseline": "Gold", "levels": ["tin", "gold"]})
    assert (tiers["baseline"], tiers.baseline_rule.key) == ("gold", "s>=gold")
    ordered = given | {"baseline": "gold", "data": "rows.parquet"}
    assert Config(ordered)["baseline"] == "gold"
    for unknown in ({"data": "rows.csv"}, {"schedule": {"reviews": 2}}, {"levels": ["tin"]}):
        with pytest.raises(cspi.InputError, match="levels"):
            Config(ordered | unknown)
