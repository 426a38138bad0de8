"""`cspi up`: Prefect and MLflow, with their UIs, on this machine."""

import os

import click

PORT = click.IntRange(0, 65535)


@click.command("up")
@click.option("--prefect-port", type=PORT, default=4200, show_default=True, help="0 for any port.")
@click.option("--mlflow-port", type=PORT, default=5000, show_default=True, help="0 for any port.")
def command(prefect_port: int, mlflow_port: int) -> None:
    """Start Prefect and MLflow with their UIs, until Ctrl-C.

    They listen on 127.0.0.1 only and show every run kept under CSPI_HOME. While they are up,
    other cspi commands find and use them.
    """
    from cspi.tasks.runtime.supervisor import supervise

    for name in ("PREFECT_API_URL", "MLFLOW_TRACKING_URI"):
        if os.environ.get(name):
            click.echo(f"Note: where {name} is set, as it is here, commands follow it.", err=True)
    supervise(prefect_port, mlflow_port, say=click.echo)
