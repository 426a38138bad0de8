import json
import subprocess
import sys
import uuid

import pytest
from click.testing import CliRunner

from cspi.flows.cli import cli
from cspi.tasks.review.demo import coupon_experiment

ROLES = ["--score", "risk", "--treatment", "coupon", "--outcome", "spend"]


def review(*arguments):
    flags = ["--policy", f"command-{uuid.uuid4().hex}"]
    result = CliRunner().invoke(
        cli, ["review", *map(str, arguments), *flags], catch_exceptions=False
    )
    assert result.exit_code == 0, result.output
    return result.stdout


def strict_json(text):
    return json.loads(text, parse_constant=pytest.fail)


def test_json_has_the_promised_keys_and_words_for_the_ends(servers, tmp_path):
    frame = coupon_experiment(3000)
    frame.loc[:4, "spend"] = None
    frame.to_csv(tmp_path / "rows.csv", index=False)
    flags = ["--baseline", "none", "--cutoffs", "-0.5,0.5,all", "--cost", 50, "--missing", "drop"]
    printed = strict_json(review(tmp_path / "rows.csv", *ROLES, *flags, "--json"))
    assert printed.keys() >= {
        *("format", "policy", "decision", "reason", "baseline", "cutoff", "gain", "lower_bound"),
        *("gamma", "method", "rows_used", "rows_dropped", "warnings", "curve", "run_id", "report"),
    }
    assert (printed["decision"], printed["baseline"], printed["cutoff"]) == ("keep", "none", "none")
    assert (printed["rows_used"], printed["rows_dropped"]) == (2995, 5)
    assert [point["cutoff"] for point in printed["curve"]] == [-0.5, 0.5, "all"]


@pytest.mark.parametrize(
    ("weights", "gain", "se", "verdict"),
    [(["--weight", "sw"], 0.013, 0.0095, "keep"), ([], 0.042, 0.0077, "adopt")],
)
def test_jobs_agrees_with_a_separate_estimate(servers, shared_data, weights, gain, se, verdict):
    data = shared_data / "behaghel.csv"
    with data.open() as file:
        covariates = ",".join(file.readline().strip().split(",")[6:])
    roles = ["--score", "age", "--treatment", "A_public", "--outcome", "Y", "--baseline", "none"]
    printed = strict_json(review(data, *roles, "--covariates", covariates, *weights, "--json"))
    (everyone,) = (point for point in printed["curve"] if point["cutoff"] == "all")
    assert everyone["gain"] == pytest.approx(gain, abs=se)
    assert everyone["se"] == pytest.approx(se, rel=0.15)
    assert printed["decision"] == verdict


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["review"], "score is missing"),
        (["review", "--scroe", "risk"], "--score"),
        (["review", "x.csv", *ROLES, "--baseline", "nobody", "--gamma", "5"], "2 problems"),
        (["review", "absent.csv", *ROLES, "--baseline", "none"], "There is no file"),
        (["review", "--config", "absent.toml"], "Cannot read absent.toml"),
    ],
)
def test_a_usage_error_exits_2_before_anything_starts(run_cspi, tmp_path, arguments, message):
    result = run_cspi(*arguments, env={"CSPI_HOME": tmp_path})
    assert (result.returncode, result.stdout) == (2, "")
    assert message in result.stderr
    assert "Traceback" not in result.stderr
    assert not (tmp_path / "prefect").exists()


def test_help_loads_no_heavy_library():
    program = (
        "import sys; from cspi.flows.cli import cli; cli(['--help'], standalone_mode=False); "
        "print(sorted({'numpy', 'pandas', 'prefect', 'mlflow', 'pydantic'} & sys.modules.keys()))"
    )
    printed = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert "review" in printed
    assert printed.endswith("[]\n")


def test_a_locale_without_greek_letters_breaks_no_output(run_cspi):
    result = run_cspi("study", "--help", env={"PYTHONIOENCODING": "latin-1"})
    assert result.returncode == 0
    assert "\\u03b3" in result.stdout
