"""Keeps tests away from the user's own state, and offers real servers to those that ask.

A test that uses `servers`, directly or through another fixture, shares one Prefect, one MLflow
and their CSPI_HOME with all such tests: give its policies names of their own. Any other test has
a new, empty CSPI_HOME and no servers.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

# Before NumPy loads: on two busy cores, more threads only wait for each other.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

import pytest
from hypothesis import HealthCheck, settings

from cspi.tasks.runtime import configure
from cspi.tasks.runtime.environment import collect_less_often
from cspi.tasks.runtime.prefect_adapter import send_queued_records
from tests.support.servers import (
    CSPI,
    LIBRARY_PREFIXES,
    SERVER_VARIABLES,
    SharedServers,
    reload_prefect_settings,
    user_environment,
)

ROOT = pytest.StashKey[Path]()
SHARED = pytest.StashKey[SharedServers]()
LONG = ("tests/flows/", "tests/infra/", "tests/release/", "tests/tasks/rollout/")

settings.register_profile(
    "quick",
    max_examples=50,
    deadline=None,
    derandomize=True,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")


def pytest_configure(config):
    collect_less_often()
    worker = getattr(config, "workerinput", None)
    root = Path(worker["cspi_root"] if worker else tempfile.mkdtemp(prefix="cspi-tests-")).resolve()
    config.stash[ROOT], config.stash[SHARED] = root, SharedServers(root)
    if not worker:
        config.stash[SHARED].hold_lifeline()
    for name in [name for name in os.environ if name.startswith((*LIBRARY_PREFIXES, "CSPI_"))]:
        del os.environ[name]
    os.environ["CSPI_HOME"] = tempfile.mkdtemp(dir=root)
    configure()  # Test modules import the libraries as they are collected.


@pytest.hookimpl(optionalhook=True)
def pytest_configure_node(node):
    node.workerinput["cspi_root"] = str(node.config.stash[ROOT])


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark the tests that use servers. The long ones go first, so that the workers end together."""
    for item in items:
        if "servers" in item.fixturenames:
            item.add_marker("slow")
    items.sort(key=lambda item: not item.nodeid.startswith(LONG))


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """A hook and not a fixture, so that it comes before fixtures of any scope."""
    prefect_before = os.environ.get("PREFECT_API_URL")
    for name in SERVER_VARIABLES:
        os.environ.pop(name, None)
    if "servers" in item.fixturenames:
        os.environ.update(item.config.stash[SHARED].get().environment)
    else:
        os.environ["CSPI_HOME"] = tempfile.mkdtemp(dir=item.config.stash[ROOT])
    os.environ["PREFECT_HOME"] = str(Path(os.environ["CSPI_HOME"], "prefect"))
    if os.environ.get("PREFECT_API_URL") != prefect_before:
        reload_prefect_settings()


def pytest_unconfigure(config):
    if "prefect.events.worker" in sys.modules:
        send_queued_records()  # While there is still a server to take them.
    if not hasattr(config, "workerinput"):
        config.stash[SHARED].stop()
        shutil.rmtree(config.stash[ROOT], ignore_errors=True)


@pytest.fixture(scope="session")
def servers(pytestconfig):
    """The shared pair: `home`, `prefect_api_url`, `mlflow_url`. Flows and commands use it."""
    return pytestconfig.stash[SHARED].get()


@pytest.fixture(scope="session")
def run_cspi():
    """Run the installed command to its end. In `env`, None removes a variable."""

    def run(*args, env=None, cwd=None):
        return subprocess.run(
            [CSPI, *map(str, args)],
            env=user_environment(**(env or {})),
            cwd=cwd,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=600,
        )

    return run


@pytest.fixture(scope="session")
def shared_data(pytestconfig):
    """The folder of real experiments, which is kept beside the repository and not in it."""
    folder = pytestconfig.rootpath.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real experiments are not in ../shared/data")
    return folder
