import os
import sqlite3
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from sqlalchemy import make_url

from cspi.errors import InputError
from cspi.tasks.runtime import home
from cspi.tasks.runtime.storage import create_once, sqlite_url

KILLED_HALF_WAY = """
import os, pathlib, sqlite3, sys
from cspi.tasks.runtime.storage import create_once

def build(draft):
    sqlite3.connect(draft).execute("CREATE TABLE half (x)")
    os.kill(os.getpid(), 9)

create_once(pathlib.Path(sys.argv[1]), build)
"""


def build(draft):
    with closing(sqlite3.connect(draft)) as connection:
        connection.execute("CREATE TABLE whole (x)")


def tables(database):
    with closing(sqlite3.connect(database)) as connection:
        return [name for (name,) in connection.execute("SELECT name FROM sqlite_master")]


def test_a_relative_home_is_made_and_given_as_an_absolute_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("CSPI_HOME", "new/state")
    assert home() == tmp_path / "new" / "state"
    assert home().is_dir()


@pytest.mark.skipif(sys.platform != "linux", reason="the folder differs between platforms")
def test_the_default_home_is_the_users_data_folder(tmp_path, monkeypatch):
    monkeypatch.delenv("CSPI_HOME")
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path))
    assert home() == tmp_path / "cspi"


def test_a_home_that_cannot_be_made_is_refused_with_the_remedy(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("CSPI_HOME", str(tmp_path / "file"))
    with pytest.raises(InputError, match=r"Cannot make the folder .*file.*Set CSPI_HOME"):
        home()


@pytest.mark.skipif(os.geteuid() == 0, reason="root can write anywhere")
def test_a_read_only_home_is_refused(tmp_path, monkeypatch):
    (tmp_path / "locked").mkdir(mode=0o500)
    monkeypatch.setenv("CSPI_HOME", str(tmp_path / "locked"))
    with pytest.raises(InputError, match="Cannot write"):
        home()


@pytest.mark.parametrize("folder", ["a b", "why?", "100%25", "é#@"])
def test_a_sqlite_url_names_the_file_whatever_its_folder_is_called(tmp_path, folder):
    database = tmp_path / folder / "store.db"
    assert make_url(sqlite_url(database)).database == str(database)


def test_a_database_wanted_by_four_at_once_is_built_once(tmp_path):
    database, drafts = tmp_path / "store.db", []

    def build_slowly(draft):
        drafts.append(draft)
        time.sleep(0.1)
        build(draft)

    def create_and_read(_):
        create_once(database, build_slowly)
        return tables(database)

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(create_and_read, range(4))) == [["whole"]] * 4
    assert len(drafts) == 1


def test_a_kill_during_creation_leaves_nothing_that_the_next_try_trips_on(tmp_path):
    database = tmp_path / "store.db"
    assert subprocess.run([sys.executable, "-c", KILLED_HALF_WAY, database]).returncode == -9
    create_once(database, build)
    assert tables(database) == ["whole"]
    assert not list(tmp_path.glob("*.draft"))
