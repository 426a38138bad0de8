"""`cspi up`: Prefect and MLflow, with their UIs, on this machine."""

import os

import click


def _port_option(server: str, default: int) -> click.Option:
    return click.Option(
        [f"--{server.lower()}-port"],
        type=click.IntRange(0, 65535),
        metavar="PORT",
        default=default,
        show_default=True,
        help=f"Where {server} listens; 0 takes any free port.",
    )


PORTS = (_port_option("Prefect", 4200), _port_option("MLflow", 5000))


@click.command("up", params=list(PORTS))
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
