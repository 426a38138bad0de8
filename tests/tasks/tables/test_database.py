import socket
import sqlite3
import traceback
from contextlib import closing
from urllib.parse import quote

import pytest

from cspi.errors import InputError
from cspi.tasks.tables import Source, read_table, redact
from cspi.tasks.tables.urls import scrub
from tests.support.postgres import postgres_cluster

PASSWORD = "hunter2"


@pytest.fixture
def url(tmp_path):
    with closing(sqlite3.connect(tmp_path / "shop.db")) as database:
        database.executescript(
            "create table t (s, a, y, note);"
            "insert into t values (1, 0, 2.5, '10% :off'), (2, 1, 3, '10% :off'), (3, 1, null, '?')"
        )
    return f"sqlite:///{tmp_path}/shop.db"


def test_a_query_runs_as_given(url, load):
    source = Source(url, query="select * from t where note like '%:off' -- or ?")
    assert load(source).outcome.tolist() == [2.5, 3]


@pytest.mark.parametrize(
    ("query", "message"),
    [
        ("select * from t", r"missing in 1 row \(row 3\)"),
        ("select * from t where 0", "no rows"),
        ("select *, s as y from t", "duplicates"),
        ("select * from nowhere", "no such table"),
    ],
)
def test_an_unusable_query_is_refused(query, message, url, load):
    with pytest.raises(InputError, match=message):
        load(Source(url, query=query))


@pytest.mark.parametrize("query", ["delete from t returning *", "drop table t"])
def test_a_query_cannot_change_the_database(query, url):
    with pytest.raises(InputError, match="readonly"):
        read_table(Source(url, query=query), list)
    assert len(read_table(Source(url, query="select * from t"), list).frame) == 3


def test_postgresql_gives_exact_values_stays_unchanged_and_hides_the_password(load):
    with postgres_cluster() as login:

        def source(query, password=login["PGPASSWORD"]):
            address = f"{login['PGHOST']}:{login['PGPORT']}/postgres"
            return Source(f"postgres://cspi:{quote(password, safe='')}@{address}", query=query)

        rows = source(
            "select n::numeric / 10 as s, n % 2 = 0 as a, n as y, 4611686018427387904 + n as id, "
            "date '2024-01-01' + n as day from generate_series(1, 2) n"
        )
        experiment = load(rows, cluster="id", covariates=["day"])
        assert (experiment.score.tolist(), experiment.cluster.tolist()) == ([0.1, 0.2], [0, 1])
        assert experiment.covariates["day"].tolist() == [45293, 45294]
        assert "cspi:***@" in read_table(rows, list).description
        with pytest.raises(InputError, match="read-only"):
            load(source("create temporary table t (x int)"))
        with pytest.raises(InputError, match="authentication") as caught:
            load(source("select 1", PASSWORD))
        assert PASSWORD not in str(caught.value)


def test_a_mistyped_sqlite_path_is_not_created(tmp_path):
    with pytest.raises(InputError, match="no SQLite database"):
        read_table(Source(f"sqlite:///{tmp_path}/typo.db", query="select 1"), list)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("given", "shown"),
    [
        ("postgresql://me:secret@db:5432/x", "postgresql://me:***@db:5432/x"),
        ("postgresql://me:p@ss/w?rd@db/x", "postgresql://me:***@db/x"),
        ("postgresql://me@corp:secret@db/x", "postgresql://me@corp:***@db/x"),
        ("postgresql:/me:secret@db/x", "postgresql:/me:***@db/x"),
        ("postgresql://db/x?Password=secret&user=me", "postgresql://db/x?Password=***&user=me"),
        ("mssql://?odbc_connect=UID%3Dme%3BPWD%3Dsecret", "mssql://?odbc_connect=***"),
        ("postgresql://me@db:5432/x", "postgresql://me@db:5432/x"),
        ("postgresql://db:5432,db2:${PORT}/x", "postgresql://db:5432,db2:${PORT}/x"),
        ("sqlite:///file:x.db?uri=true", "sqlite:///file:x.db?uri=true"),
        ("C:/data/b@c.csv", "C:/data/b@c.csv"),
    ],
)
def test_passwords_are_redacted(given, shown):
    assert redact(given) == shown


def test_a_drivers_message_loses_the_password_even_decoded_or_in_pieces():
    message = scrub("bad pa ss@word for host 'word@db'", "postgresql://me:pa%20ss@word@db/x")
    assert message == "bad *** for host '***@db'"


@pytest.mark.parametrize(
    ("form", "kind"),
    [
        ("postgresql://me:{password}@127.0.0.1:{port}/x", ConnectionError),
        ("postgresql://me:{password}@127.0.0.1:port/x", InputError),
        ("nosuchdatabase://me:{password}@127.0.0.1:{port}/x", InputError),
    ],
)
def test_a_failed_connection_shows_no_password(form, kind):
    pytest.importorskip("psycopg")
    with socket.socket() as deaf:  # bound and not listening, so it refuses
        deaf.bind(("127.0.0.1", 0))
        source = Source(
            form.format(password=PASSWORD, port=deaf.getsockname()[1]), query="select 1"
        )
        with pytest.raises(kind) as caught:
            read_table(source, list)
    assert caught.value.__context__ is None
    assert PASSWORD not in "".join([*traceback.format_exception(caught.value), repr(source)])


@pytest.mark.parametrize(
    "form",
    [
        "postgresql//me:{}@db/x",
        " postgresql://me:{}@db/x",
        "/policies/me:{}*@db/x",
        "postgresql://me:{}/x",
        "host=db password={}",
        "Server=db;Pwd={};",
    ],
)
def test_a_malformed_address_is_refused_without_its_password(form):
    with pytest.raises(InputError, match="URL") as caught:
        Source(form.format(PASSWORD))
    assert PASSWORD not in str(caught.value) + redact(form.format(PASSWORD))


def test_a_file_whose_name_looks_like_a_login_is_still_read(save):
    path = save("s\n1\n", "10:30 owner@shop.csv")
    for data in (path, path.with_name("*:30 owner@*.csv")):
        assert read_table(Source(data), list).description == str(data)


def test_a_setting_for_files_is_refused_with_a_query(url):
    with pytest.raises(InputError, match="header_row does not apply to a query"):
        read_table(Source(url, query="select 1", header_row=2), list)
