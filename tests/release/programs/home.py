"""A shop's use of the command, in two halves, so that another version can do the second.

Commands run in this process, because starting each would cost more than its work.
"""

import io
import json
import os
import re
import shutil
import sys
from contextlib import redirect_stderr, redirect_stdout
from importlib.metadata import entry_points
from pathlib import Path

import numpy as np
import pandas as pd

from tests.release.programs import reviews, surface

POLICY = """
policy = "coupon"
data = "trial-WEEK.csv"
score = "risk"
treatment = "coupon"
outcome = "spend"
unit_id = "customer"
covariates = ["past"]
cost = 0.1
baseline = "none"
cutoffs = [0.2, 0.5, 0.8]
learner = "linear"
folds = 2

[[guardrails]]
name = "returns"
margin = 0.5
lower_is_better = true

[schedule]
reviews = 2

[rollout]
stages = [20, 50, 100]
holdout = 0.2
approvals = 1
"""
CONFIG = ("--config", "policy-1.toml")
SIGNED = ("--by", "policy-owner", "--reason", "As planned.")
SHOPS = reviews.CASES["trees, with everything"] | {"policy": "shops"}
BELOW = reviews.CASES["full-band, a propensity column, treating below"]
BELOW = BELOW | {"policy": "below", "data": "below.csv", "max_share": 0.7}
ASKED = set()


def command(*words, code=0):
    """What `cspi` prints on standard output. It must exit with that code."""
    (script,) = entry_points(group="console_scripts", name="cspi")
    sys.argv = ["cspi", *map(str, words)]
    out, err, ended = io.TextIOWrapper(io.BytesIO(), "utf-8"), io.StringIO(), 0
    with redirect_stdout(out), redirect_stderr(err):
        try:
            script.load()()
        except SystemExit as stop:
            ended = stop.code or 0
    out.seek(0)
    assert ended == code, f"{words} exited with {ended}: {err.getvalue()}"
    return out.read()


def ask(*words, code=0):
    ASKED.add(" ".join(["cspi", *words[: 2 if words[0] == "rollout" else 1]]))
    return json.loads(command(*words, "--json", code=code))


def customers(week, count=3_000):
    rng = np.random.default_rng([week, 0])
    ids, risk = week * 100_000 + np.arange(count), rng.random(count).round(2)
    return pd.DataFrame({"customer": ids, "risk": risk, "past": rng.normal(size=count)})


def with_outcomes(units, treated, week):
    rng = np.random.default_rng([week, 1])
    spend = units["past"] + treated * 6 * (units["risk"] - 0.5) + rng.normal(size=len(units))
    return units.assign(spend=spend, returns=rng.poisson(0.3, len(units)))


def write_trial(week):
    coupon = np.random.default_rng([week, 2]).integers(0, 2, 3_000)
    trial = with_outcomes(customers(week), coupon, week).assign(coupon=coupon)
    trial.to_csv(f"trial-{week}.csv", index=False)
    Path(f"policy-{week}.toml").write_text(POLICY.replace("WEEK", str(week)))


def assign(week):
    customers(week).to_csv("customers.csv", index=False)
    printed = command("assign", "customers.csv", *CONFIG, "--keep", "past")
    return pd.read_csv(io.StringIO(printed))


def check(week):
    log = assign(week)
    with_outcomes(log, log["treatment"], week).to_csv(f"log-{week}.csv", index=False)
    return ask("rollout", "check", f"log-{week}.csv", *CONFIG)


def serving():
    """What `cspi assign` and each alias of the model give the same units, and the versions."""
    import mlflow

    client = mlflow.MlflowClient()
    aliases = client.get_registered_model("cspi-coupon").aliases
    units = customers(9)[["customer", "risk"]]
    models = {name: mlflow.pyfunc.load_model(f"models:/cspi-coupon@{name}") for name in aliases}
    versions = client.search_model_versions("name = 'cspi-coupon'", order_by=["version_number"])
    return {
        "assigned": assign(9).to_dict("list"),
        "answers": {name: model.predict(units).to_dict("list") for name, model in models.items()},
        "aliases": {name: int(number) for name, number in aliases.items()},
        "versions": [version.tags["cspi.plan"] for version in versions],
    }


def decision_file(run_id):
    import mlflow

    return mlflow.artifacts.load_dict(f"runs:/{run_id}/decision.json")


def flags(settings):
    """The keys of a config file, as flags."""
    yield settings["data"]
    for name, value in settings.items():
        flag = f"--{name.replace('_', '-')}"
        if name == "guardrails":
            for rail in value:
                lower = ":lower" if rail.get("lower_is_better") else ""
                yield f"--guardrail={rail['name']}:{rail['margin']}{lower}"
        elif value is True:
            yield flag
        elif name != "data":
            yield f"{flag}={','.join(value) if isinstance(value, list) else value}"


def both_halves(folder, halfway, entrypoint):
    """Do it all, and leave a copy of the folder as it was halfway."""
    os.chdir(folder)
    begin()
    shutil.copytree(folder, halfway)
    answers = go_on(folder, entrypoint)
    with_json = {name for name, flags in surface.commands().items() if "--json" in flags}
    return {"answers": answers, "not asked": sorted(with_json - ASKED)}


def begin():
    """Leave reviews of each kind, a budget with nothing left, and a ramp at its second stage."""
    from distributed import LocalCluster

    for week in (1, 2, 3):
        write_trial(week)
    reviews.rows(BELOW["treatment"]).to_csv(BELOW["data"], index=False)
    made = {f"week {week}": ask("schedule", f"policy-{week}.toml", "--once") for week in (1, 2)}
    made["by hand"] = ask("review", *flags(BELOW))
    # The worker is a thread of this process, so it runs the same version.
    threads = {"processes": False, "n_workers": 1, "threads_per_worker": 1, "protocol": "tcp"}
    with LocalCluster(**threads, host="127.0.0.1", dashboard_address="127.0.0.1:0") as dask:
        shops = flags(reviews.in_parts(SHOPS, Path.cwd()))
        made["partitioned"] = ask("review", *shops, "--scheduler", dask.scheduler_address)
    command("review", *CONFIG, "--propensity", 0.9, code=2)
    made["refused"] = ask("runs")["runs"][0]
    runs = {name: review["run_id"] for name, review in made.items()}
    Path("runs.json").write_text(json.dumps(runs))

    command("rollout", "approve", runs["week 1"], *SIGNED)
    command("rollout", "start", runs["week 1"], *SIGNED)
    check(4)


def go_on(folder, entrypoint):
    """Every answer from here on, in order, with the ids of new runs made alike."""
    os.chdir(folder)
    runs = json.loads(Path("runs.json").read_text())
    answers = {
        "deployment": _as_a_worker(entrypoint),
        "reading": _read(runs),
        "same looks": _look_again(),
        "ramp": _finish_the_ramp(runs),
        "other commands": _other_commands(),
    }
    known = set(runs.values())
    text = json.dumps(answers)
    return json.loads(re.sub(r"\b[0-9a-f]{32}\b", lambda id: id[0] * (id[0] in known), text))


def _as_a_worker(entrypoint):
    """It comes first, since no command has run in a worker's process."""
    from prefect.flows import load_flow_from_entrypoint

    return _returned(load_flow_from_entrypoint(entrypoint)(config=str(Path(CONFIG[1]).resolve())))


def _returned(review):
    printed = json.loads(review.report.with_name("decision.json").read_text())
    return {"cutoff": review.decision.cutoff, "run_id": review.run_id, "budget": printed["budget"]}


def _read(runs):
    return {
        "runs": ask("runs"),
        "reproduced": {name: ask("reproduce", run) for name, run in runs.items()},
        "compare": ask("compare", runs["week 1"], runs["week 2"], runs["by hand"]),
        "status": ask("rollout", "status", *CONFIG),
        "history": ask("rollout", "history", *CONFIG),
        "serving": serving(),
    }


def _look_again():
    from cspi.flows.review import review

    command("schedule", "policy-3.toml", "--once", code=3)
    scheduled = ask("schedule", "policy-2.toml", "--once")
    return {
        "scheduled": scheduled,
        "decision.json": decision_file(scheduled["run_id"]),
        "by hand": ask("review", *flags(BELOW)),
        "from Python": _returned(review(BELOW)),
    }


def _finish_the_ramp(runs):
    return {
        "same rows": ask("rollout", "check", "log-4.csv", *CONFIG),
        "check": check(5),
        "promote": ask("rollout", "promote", *CONFIG, *SIGNED),
        "serving": serving(),
        "rollback": ask("rollout", "rollback", *CONFIG, *SIGNED),
        "approve": ask("rollout", "approve", runs["week 2"], *SIGNED),
        # Both versions object to the very review that was rolled back, and to nothing else of it.
        "start": ask("rollout", "start", runs["week 1"], "--override", *SIGNED),
        "assigned": assign(9).to_dict("list"),
        "renew": ask("rollout", "renew", CONFIG[1], *SIGNED),
        "configure": ask("rollout", "configure", CONFIG[1], *SIGNED),
        "history": ask("rollout", "history", *CONFIG),
    }


def _other_commands():
    study = ("--worlds", "dgp3", "--methods", "cspi", "--gammas", "0.1", "--guard", "on")
    return {
        "plan": ask("plan", *CONFIG, "--sizes", "5000"),
        "study": ask("study", *study, "--replicates", "4", "--workers", "1"),
        "several": ask("review", *CONFIG, "--config", "absent.toml", code=2),
        "demo": dict.fromkeys(ask("demo")),  # Its data is free to change.
    }
