"""Real processes that start in milliseconds, because they fork after the slow imports."""

import multiprocessing
import os
import signal
import sys
from functools import wraps

from tests.support.servers import PATIENCE, reload_prefect_settings

CONTEXT = multiprocessing.get_context("forkserver")
CONTEXT.set_forkserver_preload(
    [
        *("pytest", "mlflow.pyfunc", "mlflow.store.tracking.sqlalchemy_store"),
        *("mlflow.store.model_registry.sqlalchemy_store", "mlflow.store.db.utils"),
        *("cspi.flows.review", "cspi.flows.rollout", "cspi.tasks.report.review_page"),
        "tests.support.before_forking",
    ]
)
MLFLOW_WRITES = (
    *("create_experiment", "set_experiment_tag", "create_run", "set_terminated", "log_param"),
    *("log_batch", "log_inputs", "log_artifacts", "create_registered_model"),
    *("create_logged_model", "log_model_artifacts", "finalize_logged_model"),
    *("create_model_version", "set_registered_model_alias", "delete_registered_model_alias"),
)


def together(function, each):
    """Call `function(meet, argument)` in one process for each argument, and return the results.

    `meet()` waits until all have got that far. An exception is returned, not raised.
    """
    barrier = CONTEXT.Barrier(len(each), timeout=PATIENCE)
    started = [_start(function, barrier.wait, argument) for argument in each]
    return [_result(*child) for child in started]


def killed_at_each_step(function, *arguments, stages=()):
    """Call `function` again and again, and yield the step after which each call got SIGKILL.

    A step is a write to MLflow, or one of the named functions of `cspi.pipeline`. Each call dies at
    the first step that none has died at yet. It ends when a call runs through.
    """
    passed = set()
    while True:
        process, pipe = _start(_mortal, function, arguments, frozenset(passed), stages)
        outcome = _result(process, pipe)
        if process.exitcode != -signal.SIGKILL:
            assert not isinstance(outcome, Exception), outcome
            return
        passed.add(outcome)
        yield outcome


def forked_cspi(arguments, folder, stdout, stderr):
    """Run `cspi` in a folder, append what it prints to two files, and return its exit code."""
    return _result(*_start(_command, arguments, folder, stdout, stderr))


def _command(arguments, folder, *files):
    from cspi.flows.cli import main

    os.chdir(folder)
    for stream, path in zip((sys.stdout, sys.stderr), files, strict=True):
        os.dup2(os.open(path, os.O_WRONLY | os.O_APPEND), stream.fileno())
    sys.argv = ["cspi", *arguments]
    try:
        main()
    except SystemExit as end:
        return end.code


def _start(function, *arguments):
    receiving, sending = CONTEXT.Pipe(duplex=False)
    process = CONTEXT.Process(target=_child, args=(dict(os.environ), sending, function, arguments))
    process.start()
    sending.close()
    return process, receiving


def _result(process, pipe):
    with pipe:
        assert pipe.poll(PATIENCE)
        result = pipe.recv()
    process.join(PATIENCE)
    return result


def _child(environment, pipe, function, arguments):
    os.environ.clear()
    os.environ.update(environment)
    reload_prefect_settings()
    try:
        result = function(pipe, *arguments) if function is _mortal else function(*arguments)
    except Exception as error:
        result = error
    pipe.send(result)
    os._exit(0)  # Prefect's threads would keep it waiting.


def _mortal(pipe, function, arguments, passed, stage_names):
    from mlflow import MlflowClient

    from cspi import pipeline

    def arm(owner, name):
        original = getattr(owner, name)

        @wraps(original)
        def then_die(*args, **kwargs):
            result = original(*args, **kwargs)
            which = args[2] if name.endswith(("_alias", "_param")) else ""
            if (step := f"{name} {which}".strip()) not in passed:
                pipe.send(step)
                os.kill(os.getpid(), signal.SIGKILL)
            return result

        setattr(owner, name, then_die)

    for name in MLFLOW_WRITES:
        arm(MlflowClient, name)
    for name in stage_names:
        arm(pipeline, name)
    function(*arguments)
