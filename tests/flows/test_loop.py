"""docs/loop.md, run as it stands, on real servers."""

import json
import os
import re
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx
import pandas as pd
import pytest

from cspi.tasks.record.store import load_record
from cspi.tasks.rollout.journal.store import Journal
from cspi.tasks.runtime.processes import listen, url_of
from tests.support.forks import forked_cspi
from tests.support.policies import registered
from tests.support.servers import PATIENCE, heed_ctrl_c, user_environment, wait_until

PAGE = (Path(__file__).parents[2] / "docs" / "loop.md").read_text()
HAND_OVER = r"""
exec 3>&1 >>stdout 2>>stderr
cspi() { printf '%s\0' "$@" >&3; echo >&3; read -r code; return "$code"; }
"""


def blocks(language):
    return re.findall(rf"(?s)```{language}\n(.*?)```", PAGE)


class Terminal:
    def __init__(self, folder):
        self.folder = folder
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        self.environment = user_environment(PATH=path, DO_NOT_TRACK="true")
        self.environment |= {"MLFLOW_DISABLE_TELEMETRY": "true", "MLFLOW_MODEL_CATALOG_URI": ""}

    def run(self, commands):
        """Bash runs the lines, and hands each `cspi` to a fork, which saves seconds of imports."""
        out, err = self.folder / "stdout", self.folder / "stderr"
        out.write_text("")
        err.write_text("")
        with subprocess.Popen(
            ["bash", "-ec", HAND_OVER + commands],
            cwd=self.folder,
            env=self.environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        ) as shell:
            for line in shell.stdout:
                code = forked_cspi(line.split("\0")[:-1], self.folder, out, err)
                print(code, file=shell.stdin, flush=True)
        said = out.read_text() + err.read_text()
        assert shell.returncode == 0, said
        assert not re.search("Traceback|Warning", err.read_text()), said
        return said

    @contextmanager
    def beside(self, command):
        """Run a command until Ctrl-C. Yields a function that gives what it has printed."""
        log = self.folder / f"{'-'.join(command.split()[:2])}.log"
        with log.open("w") as file:
            process = subprocess.Popen(
                ["bash", "-c", f"exec {command}"],
                cwd=self.folder,
                env=self.environment,
                stdout=file,
                stderr=file,
                start_new_session=True,
                preexec_fn=heed_ctrl_c,
            )

        def printed():
            assert process.poll() is None, log.read_text()
            return log.read_text()

        try:
            yield printed
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGINT)
                try:
                    process.wait(PATIENCE)
                finally:
                    os.killpg(process.pid, signal.SIGKILL)


def answers(url):
    with suppress(httpx.TransportError):
        return httpx.get(url).is_success
    return False


def test_the_loop_closes(servers, tmp_path):
    (tmp_path / "policy.toml").write_text(*blocks("toml"))
    (tmp_path / "shop.py").write_text(*blocks("python"))
    log, dry_run, schedule, gate, ramp, *in_service = blocks("sh")
    serve, ask, serve_model, review_again, halt, roll_back = in_service
    terminal = Terminal(tmp_path)

    terminal.run(log)
    assert "20,000 rows are usable" in terminal.run(dry_run)
    assert not Journal("coupon").state.looks
    with terminal.beside(schedule) as printed:
        fired = wait_until(lambda: re.search(r"UTC  (\w+)(?:, run (\w+))?.*", printed()), 600)
    assert fired[1] == "ADOPT", fired[0]
    first = load_record(fired[2]).decision
    assert first.gamma == pytest.approx(0.05 / 12)
    assert 0.4 < first.cutoff < 0.6

    terminal.environment["RUN"] = fired[2]
    said = terminal.run(gate)
    assert "exit code 3" in said
    assert "0 of the 1 approvals" in said
    assert re.findall(r"ADVANCE at (\d+)%", terminal.run(ramp)) == ["10", "50"]
    assert registered("coupon") == {"live": "rollout-1", "production": "rollout-1"}

    def free_port(name):
        with listen(0) as free:  # Only now, since the port is anyone's until the server takes it.
            terminal.environment[name] = str(free.getsockname()[1])
            return url_of(free)

    def answer_by(plan):
        answer = json.loads(terminal.run(ask))
        return answer if answer["metadata"]["plan"] == plan else None

    server_url = free_port("PORT")
    with terminal.beside(serve) as printed:
        wait_until(lambda: "Console:" in printed() and answers(f"{server_url}/health"))
        assert answer_by("rollout-1")["metadata"]["propensity"] == pytest.approx(0.9)

        url = free_port("MODEL_PORT")
        with terminal.beside(serve_model) as model_printed:
            said = terminal.run(review_again)
            wait_until(lambda: model_printed() and answers(f"{url}/ping"))
            logged = pd.read_csv(tmp_path / "assigned" / "4.csv")
            units = {"dataframe_records": logged[["customer", "risk"]].to_dict("records")}
            answer = httpx.post(f"{url}/invocations", json=units, timeout=PATIENCE).json()
        served = pd.DataFrame(answer["predictions"])
        pd.testing.assert_frame_equal(served, logged[served.columns])
        by_cutoff = served["group"] == "production"
        assert (served["treatment"] == (logged["risk"] >= first.cutoff))[by_cutoff].all()

        second = load_record(re.search(r"MLflow run (\w+)", said)[1])
        assert (second.decision.baseline, second.decision.adopted) == (first.cutoff, False)
        assert (second.data.rows_used, second.budget.looks) == (20_000, 1)

        assert "Restart any server of the MLflow model" in terminal.run(halt)
        assert wait_until(lambda: answer_by("halt-none"))["value"] is False
        said = terminal.run(roll_back)
        assert wait_until(lambda: answer_by("rollout-0"))["metadata"]["propensity"] == 0.1
    assert "Production: treat no one" in said
    assert f"approve by policy-owner, run {fired[2]}" in said
    assert Journal("coupon").state.production.cutoff == first.baseline
    assert registered("coupon") == {"live": "rollout-0", "production": "rollout-0"}
