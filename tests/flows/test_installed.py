"""The built wheel, in an environment of its own, on a new home with no servers."""

import json
import shutil
import site
import sqlite3
import subprocess
import sys
import sysconfig
import venv
import zipfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import pytest

from tests.support.servers import user_environment

pytestmark = pytest.mark.slow

UV = Path(sys.executable).with_name("uv")
PROGRESS = (
    *("A shop", "The data", "Starting", "Reading", "Validating", "Fitting", "Selecting"),
    *("Recording", "  "),
)


@pytest.fixture(scope="module")
def wheel(pytestconfig, tmp_path_factory):
    source = tmp_path_factory.mktemp("source")
    for name in ("cspi", "expectations", "flows", "tasks"):
        shutil.copytree(pytestconfig.rootpath / name, source / name)
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(pytestconfig.rootpath / name, source)
    build = [UV, "build", "--quiet", "--wheel", "--no-build-isolation", "--python", sys.executable]
    subprocess.run(build, cwd=source, check=True)
    return next(source.glob("dist/*.whl"))


@pytest.fixture(scope="module")
def command(wheel, tmp_path_factory):
    """It borrows this environment's libraries, but not its editable install of cspi."""
    folder = tmp_path_factory.mktemp("environment")
    venv.create(folder, symlinks=True)
    install = [UV, "pip", "install", "--quiet", "--no-deps", "--python", folder / "bin/python"]
    subprocess.run([*install, wheel], check=True)
    packages = Path(sysconfig.get_path("purelib", vars={"base": folder}))
    (packages / "libraries.pth").write_text("\n".join(site.getsitepackages()))
    return folder / "bin/cspi"


def test_the_wheel_installs_one_top_level_name(wheel):
    names = {name.split("/")[0] for name in zipfile.ZipFile(wheel).namelist()}
    assert {name for name in names if not name.endswith(".dist-info")} == {"cspi"}


def test_four_demos_at_once_run_cleanly_beside_a_users_own_flows_and_tasks(command, tmp_path):
    work, home = tmp_path / "work", tmp_path / "home"
    (work / "flows").mkdir(parents=True)
    for name in ("flows/__init__.py", "tasks.py"):
        (work / name).write_text("raise RuntimeError('a module of the user was imported')")
    before = set(work.rglob("*"))

    def demo(flags):
        environment = user_environment(CSPI_HOME=home)
        return subprocess.run(
            [command, "demo", *flags], cwd=work, env=environment, capture_output=True, text=True
        )

    with ThreadPoolExecutor(4) as pool:
        plain, *as_json = results = list(pool.map(demo, [[], *[["--json"]] * 3]))

    for result in results:
        assert result.returncode == 0, result.stderr
        noise = [
            line for line in result.stderr.splitlines() if line and not line.startswith(PROGRESS)
        ]
        assert not noise
    printed = [json.loads(result.stdout) for result in as_json]
    (cutoff,) = {summary["cutoff"] for summary in printed}
    assert cutoff == pytest.approx(0.5, abs=0.1)
    assert plain.stdout.startswith(f"ADOPT. Treat those with risk >= {cutoff} ")
    assert len({summary["run_id"] for summary in printed}) == 3
    with closing(sqlite3.connect(home / "prefect/prefect.db")) as prefect:
        states = prefect.execute("select state_type, count(*) from task_run group by 1").fetchall()
    assert states == [("COMPLETED", 4 * 9)]
    assert set(work.rglob("*")) == before
