"""The registered model against `cspi assign`."""

import json
import math
import re

import mlflow.pyfunc
import pandas as pd
import pytest
from mlflow.exceptions import MlflowException
from mlflow.pyfunc.scoring_server import invocations

from cspi import Rule
from cspi.errors import InputError
from cspi.policy.serving import ServingPlan
from cspi.tasks.rollout.serving.assigning import assign_table
from cspi.tasks.rollout.serving.model import save_model
from cspi.tasks.tables import Source, write_table
from tests.support.plans import with_cutoffs

SCORE = 'risk "é" {%}'
PLAN = ServingPlan(
    name="rollout-1/stage-1",
    unit="id",
    old=Rule(score=SCORE, cutoff=0.7),
    new=Rule(score=SCORE, cutoff=0.1 + 0.2),
    share=0.5,
    ramp_salt="ramp",
    holdout=0.3,
    holdout_salt="holdout",
)
PLANS = {
    "between cutoffs": PLAN,
    "treating below": with_cutoffs(PLAN, 0.7, 0.1 + 0.2, SCORE, treat_below=True),
    "from no one to everyone": with_cutoffs(PLAN, math.inf, -math.inf, SCORE),
}
SCORES = [0.3, 0.1 + 0.2, 0.5, 0.7, math.nextafter(0.7, 1), -1.0] * 10
IDS = {
    "whole": list(range(60)),
    "text": [f"{kind}{n}" for kind in ("00", "é ", "=", "-a") for n in range(15)],
    "padded digits": [f"{n:05}" for n in range(60)],
    "19 digits": [1234567890123456789 + n for n in range(60)],
    "19 digits, past int64": [9876543210987654321 + n for n in range(60)],
}
ANSWER = ["treatment", "propensity", "group", "plan"]


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    paths = {name: save_model(PLANS[name], tmp_path_factory.mktemp("model")) for name in PLANS}
    return {name: (mlflow.pyfunc.load_model(str(path)), path) for name, path in paths.items()}


def served(model, body):
    answer = invocations(body, "application/json", model, model.metadata.get_input_schema())
    return pd.DataFrame(json.loads(answer.response)["predictions"]).to_numpy().tolist()


@pytest.mark.parametrize("ids", IDS)
@pytest.mark.parametrize("plan", PLANS)
def test_the_model_agrees_with_assign(models, plan, ids, tmp_path):
    model, units = models[plan][0], pd.DataFrame({"id": IDS[ids], SCORE: SCORES})
    expected = model.predict(units).to_numpy().tolist()
    assert {row[2] for row in expected} == {"holdout", "candidate", "production"}
    for name in ("units.csv", "units.parquet", "units.jsonl"):
        write_table(units, tmp_path / name)
        log = assign_table(Source(tmp_path / name), PLANS[plan], (), drop_missing=False).log
        assert log[ANSWER].to_numpy().tolist() == expected, name
    records = json.dumps({"dataframe_records": units.to_dict("records")})
    assert served(model, records) == expected
    split = json.dumps({"dataframe_split": units.to_dict("split")})
    assert served(model, split) == expected


def test_the_model_needs_no_cspi(models):
    _, path = models["between cutoffs"]
    imports = re.findall(r"(?m)^\s*(?:from|import) (\w+)", (path / "policy.py").read_text())
    assert "numpy" in imports
    assert "cspi" not in [*imports, *re.findall(r"\w+", (path / "requirements.txt").read_text())]
    assert not list(path.rglob("*.pkl"))


def test_the_model_takes_whole_number_scores_and_refuses_a_missing_one(models):
    model, _ = models["from no one to everyone"]
    assert len(model.predict(pd.DataFrame({"id": [1, 2], SCORE: [30, 40]}))) == 2
    body = json.dumps({"dataframe_records": [{"id": 1, SCORE: 1}, {"id": 2}]})
    with pytest.raises(MlflowException, match="missing or not a finite number") as caught:
        served(model, body)
    assert caught.value.get_http_status_code() == 400


def test_assign_refuses_units_without_a_score_or_id_unless_told_to_drop_them(tmp_path):
    (tmp_path / "units.csv").write_text("ID,Risk,town\n1,0.5,007\n2,,x\n,0.5,y\n4,high,z\n")
    source, plan = Source(tmp_path / "units.csv"), PLAN.reading("risk", "id")
    with pytest.raises(InputError, match=r"(?s)Risk.*rows 3, 5.*ID.*row 4"):
        assign_table(source, plan, (), drop_missing=False)
    assigned = assign_table(source, plan, ["town"], drop_missing=True)
    assert assigned.log[["ID", "town"]].to_numpy().tolist() == [["1", "007"]]
    assert sum("not in the log" in note for note in assigned.notes) == 2
