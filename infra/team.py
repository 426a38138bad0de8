"""Start a team's Prefect and MLflow on PostgreSQL, with a worker. See docs/servers.md."""

import os
import sys
from importlib.util import find_spec

import click

from cspi.errors import InputError
from cspi.flows.cli.up import PORTS
from cspi.tasks.runtime import ServerError, home
from cspi.tasks.runtime.supervisor import Team, supervise
from cspi.tasks.runtime.team_home import team_mark

PREFECT_DATABASE = "cspi_prefect"
MLFLOW_DATABASE = "cspi_mlflow"
LOGIN_VARIABLES = ("PGHOST", "PGPORT", "PGUSER", "PGPASSWORD")


@click.command(params=list(PORTS))
def main(prefect_port: int, mlflow_port: int) -> None:
    """Start Prefect and MLflow on PostgreSQL, with a worker, until Ctrl-C.

    PGHOST, PGPORT and PGUSER name the PostgreSQL server. The password comes from ~/.pgpass,
    PGPASSFILE or PGPASSWORD. Prefect's login is PREFECT_SERVER_API_AUTH_STRING, or else one that
    is made and kept in the home.
    """
    try:
        for name in (PREFECT_DATABASE, MLFLOW_DATABASE):
            require_database(name)
        supervise(prefect_port, mlflow_port, say=click.echo, team=team_settings())
    except (InputError, ServerError) as error:
        click.echo(f"Error: {error}", err=True)
        sys.exit(2 if isinstance(error, InputError) else 1)


def team_settings() -> Team:
    """The URLs name only a database. Both drivers read the rest from the PG variables, so the
    password is in nothing that a server could log or store."""
    artifacts = os.environ.get("MLFLOW_ARTIFACTS_DESTINATION") or (home() / "artifacts").as_uri()
    return Team(
        prefect={
            "PREFECT_SERVER_DATABASE_CONNECTION_URL": f"postgresql+asyncpg:///{PREFECT_DATABASE}",
        },
        mlflow={
            "MLFLOW_BACKEND_STORE_URI": f"postgresql+psycopg:///{MLFLOW_DATABASE}",
            # Artifacts go through the server, since the team's machines share no disk.
            "MLFLOW_SERVE_ARTIFACTS": "true",
            "MLFLOW_ARTIFACTS_DESTINATION": artifacts,
        },
        worker=dict.fromkeys(LOGIN_VARIABLES),  # A review's own queries must not use this login.
    )


def require_database(name: str) -> None:
    """Check that the database can be used, and make it if the home is new."""
    if find_spec("psycopg") is None:
        raise InputError('PostgreSQL needs a driver. In the clone, run: pip install ".[postgres]"')
    import psycopg
    from psycopg.sql import SQL, Identifier

    try:
        try:
            psycopg.connect(dbname=name, connect_timeout=10).close()
        except psycopg.OperationalError:
            with psycopg.connect(dbname="postgres", connect_timeout=10, autocommit=True) as server:
                query = "SELECT 1 FROM pg_database WHERE datname = %s"
                if server.execute(query, [name]).fetchone():
                    raise
                if mark := team_mark():
                    raise InputError(
                        f"This PostgreSQL server has no database {name}, but {home()} has been "
                        "served before. An empty one would forget every budget and production. "
                        "Check PGHOST and PGPORT, or restore the backup. To start from nothing, "
                        f"delete {mark}."
                    ) from None
                server.execute(SQL("CREATE DATABASE {}").format(Identifier(name)))
    except psycopg.Error as error:
        raise InputError(
            f"Cannot use the PostgreSQL database {name}: {str(error).splitlines()[0].rstrip('.')}. "
            "Check PGHOST, PGPORT, PGUSER and the password, and that this user owns the database "
            "or may create it."
        ) from None


if __name__ == "__main__":
    main()
