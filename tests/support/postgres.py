"""A throw-away PostgreSQL cluster on loopback."""

import os
import secrets
import shutil
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest

from cspi.tasks.runtime.processes import LOOPBACK, listen


@contextmanager
def postgres_cluster():
    """Yields the PG variables of a user who has a password and may create databases."""
    programs = _programs()
    psycopg = pytest.importorskip("psycopg")
    owner = "postgres" if os.geteuid() == 0 else None  # PostgreSQL refuses to run as root.
    with listen(0) as listener:
        port = listener.getsockname()[1]
    # Not under pytest's folder, which only its owner may enter.
    with tempfile.TemporaryDirectory(prefix="cspi-pg-") as folder:
        if owner:
            shutil.chown(folder, owner)

        def run(program, *args):
            command = [programs / program, "-D", "data", *args]
            subprocess.run(command, cwd=folder, user=owner, check=True, stdout=subprocess.DEVNULL)

        run("initdb", "-NU", "admin", "-EUTF8", "--auth-local=trust", "--auth-host=scram-sha-256")
        run("pg_ctl", "start", "-l", "log", "-o", f"-F -h {LOOPBACK} -p {port} -k {folder}")
        try:
            password = f"p@ss/{secrets.token_hex(8)}"
            with psycopg.connect(host=folder, port=port, user="admin", dbname="postgres") as admin:
                admin.execute(f"CREATE ROLE cspi LOGIN CREATEDB PASSWORD '{password}'")
            yield {
                "PGHOST": LOOPBACK,
                "PGPORT": str(port),
                "PGUSER": "cspi",
                "PGPASSWORD": password,
            }
        finally:
            run("pg_ctl", "stop", "-m", "immediate")


def _programs():
    on_path = shutil.which("initdb")
    found = [Path(on_path)] if on_path else sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))
    if not found:
        pytest.skip("PostgreSQL's server programs (initdb) are not installed")
    return found[-1].resolve().parent
