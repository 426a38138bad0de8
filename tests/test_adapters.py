"""The libraries' internals are used in their adapters only, and are still where those expect them.

To allow a newer version of a library, raise its bound in pyproject.toml and run these first.
import-linter cannot hold the first rule, because it sees an outside package only as a whole.
"""

import ast
import inspect
from pathlib import Path
from pkgutil import resolve_name

import pytest

ROOT = Path(__file__).parents[1]
LIBRARIES = ("dask", "distributed", "great_expectations", "mlflow", "prefect", "prefect_dask")
PUBLIC_MODULES = {
    *LIBRARIES,
    *(f"great_expectations.{name}" for name in ("core", "expectations")),
    *(f"mlflow.{name}" for name in ("entities", "entities.model_registry", "exceptions")),
    *(f"mlflow.{name}" for name in ("models", "pyfunc", "types.schema")),
    *(f"prefect.{name}" for name in ("artifacts", "cache_policies", "context")),
    *(f"prefect.{name}" for name in ("runtime", "settings")),
    *(f"prefect.client.schemas.{name}" for name in ("filters", "schedules")),
    *("prefect.task_runners", "prefect.types.entrypoint", "prefect_dask.task_runners"),
}
ADAPTERS = {
    "great_expectations": "expectations/gx_adapter.py",
    "mlflow": "tasks/runtime/mlflow_adapter.py",
    "prefect": "tasks/runtime/prefect_adapter.py",
}
# What is called or overridden beyond the imported names, with the parameters that are relied on.
MEMBERS = {
    "great_expectations.execution_engine:PandasExecutionEngine.load_batch_data": "",
    "great_expectations.expectations:Expectation._validate": "runtime_configuration",
    "great_expectations.validator.metrics_calculator:MetricsCalculator.show_progress_bars": "",
    "great_expectations.validator.validator:Validator.graph_validate": "runtime_configuration",
    "great_expectations.validator.validator:Validator.metrics_calculator": "",
    "mlflow.tracking._tracking_service.client:TrackingServiceClient._log_url": "run_id",
    "mlflow.utils.server_info:fetch_server_info": "host_creds",
    "prefect.events.worker:EventsWorker.drain_all": "timeout at_exit",
    "prefect.events.worker:EventsWorker.send": "item",
    "prefect.logging.handlers:APILogWorker.drain_all": "timeout at_exit",
    "prefect.server.api.server:create_app": "ephemeral",
    "prefect.server.database:PrefectDBInterface.create_db": "",
    "prefect.server.database:PrefectDBInterface.engine": "",
}


def imports(path):
    """Each of a file's imports from the libraries, as (module, name)."""
    found = []
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            found += [(alias.name, "") for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            found += [(node.module or "", alias.name) for alias in node.names]
    return [(module, name) for module, name in found if module.split(".")[0] in LIBRARIES]


def find(name):
    try:
        return resolve_name(name)
    except (ImportError, AttributeError):
        pytest.fail(f"{name} has moved. Mend {ADAPTERS[name.split('.')[0]]}.", pytrace=False)


@pytest.mark.slow
def test_only_a_librarys_adapter_imports_its_internals():
    strays = [
        f"{path.relative_to(ROOT)} imports {module} {name}"
        for folder in ("cspi", "expectations", "flows", "infra", "tasks")
        for path in (ROOT / folder).rglob("*.py")
        for module, name in imports(path)
        if module not in PUBLIC_MODULES or (name.startswith("_") and name != "__version__")
        if str(path.relative_to(ROOT)) != ADAPTERS.get(module.split(".")[0])
    ]
    assert not strays


@pytest.mark.parametrize("adapter", ADAPTERS.values())
@pytest.mark.slow
def test_every_name_that_an_adapter_imports_is_still_there(adapter):
    assert [find(f"{module}:{name}") for module, name in imports(ROOT / adapter)]


@pytest.mark.parametrize(("name", "parameters"), MEMBERS.items())
@pytest.mark.slow  # Prefect's server takes seconds to import.
def test_every_member_that_an_adapter_uses_is_still_there(name, parameters):
    member = find(name)
    for parameter in parameters.split():
        assert parameter in inspect.signature(member).parameters, f"{name} has lost {parameter}"
