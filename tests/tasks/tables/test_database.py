import socket
import sqlite3
import traceback
from contextlib import closing
from urllib.parse import quote

import pytest

from cspi.errors import InputError
from cspi.tasks.tables import Source, database, read_table, redact
from cspi.tasks.tables.statements import single_statement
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


@pytest.mark.parametrize(
    ("query", "message"),
    [
        ("delete from t returning *", 'starts with "delete".* read-only'),
        ("drop table t", 'starts with "drop".* read-only'),
        ("with u as (select 1) delete from t returning *", "readonly database"),
        ("select 1; commit; delete from t", '3 statements, and the second is "commit'),
        ("pragma journal_mode = wal", "starts with"),
        ("vacuum into '{folder}/copy.db'", "starts with"),
        ("/* select */ attach '{folder}/new.db' as new", "starts with"),
    ],
)
def test_a_query_cannot_change_the_database(query, message, url, tmp_path):
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(InputError, match=message):
        read_table(Source(url, query=query.format(folder=tmp_path)), list)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize(
    ("dialect", "statement"),
    [
        ("sqlite", """-- a; b\nselect ';', 'it''s;' as "a;", [b;], `c;` /* ; /* */ from t"""),
        ("sqlite", r"select '\', ';'"),
        ("postgresql", r"(select $$;$$, $a$ $$; $a$, E'\';', E'''\';', '\', x$y$, a[1])"),
        ("postgresql", "select /* /* ; */ ; */ 1"),
        ("mysql", "select 'it\\'s; so' # a; b\n from t"),
        ("mssql", r"select 'C:\' as [a;b]"),
    ],
)
def test_only_a_semicolon_outside_quotes_and_comments_ends_a_statement(dialect, statement):
    for ending in ("", ";", " ; ; -- done; really\n"):
        assert single_statement(statement + ending, dialect) == statement
    assert single_statement(f";{statement}", dialect).endswith(statement[-10:])
    with pytest.raises(InputError, match="2 statements"):
        single_statement(f"{statement}; select 2", dialect)


@pytest.mark.parametrize(
    ("query", "message"), [("; -- nothing", "empty"), ("select 1 /* from t", "comment")]
)
def test_an_unfinished_query_is_refused(query, message):
    with pytest.raises(InputError, match=message):
        single_statement(query, "postgresql")


def test_the_size_of_a_batch_changes_neither_types_nor_the_hash(url, monkeypatch):
    query = "select *, nullif(note, '?') as gap, iif(s = 2, 'x', s) as mixed from t"
    whole = read_table(Source(url, query=query), list, ["a"])
    monkeypatch.setattr(database, "_BATCH", 1)
    batched = read_table(Source(url, query=query), list, ["a"])
    assert (batched.frame.dtypes == whole.frame.dtypes).all()
    assert batched.sha256 == whole.sha256


def test_a_locked_sqlite_database_may_pass_and_a_table_named_timeout_will_not(url, tmp_path):
    with pytest.raises(InputError, match="no such table"):
        read_table(Source(url, query="select * from timeout"), list)
    with closing(sqlite3.connect(tmp_path / "shop.db")) as writer:
        writer.execute("begin exclusive")
        with pytest.raises(ConnectionError):
            read_table(Source(f"{url}?timeout=0", query="select * from t"), list)


def test_a_database_that_cannot_be_made_read_only_gets_a_note(url, monkeypatch):
    source = Source(url, query="select * from t")
    assert read_table(source, list).notes == ()
    monkeypatch.delitem(database._READ_ONLY, "sqlite")
    assert "an account that only reads" in read_table(source, list).notes[0]


@pytest.fixture(scope="module")
def postgres():
    """A connection that can write, and a maker of sources with the same login."""
    with postgres_cluster() as login:
        import psycopg

        def url(password=login["PGPASSWORD"], name="postgres"):
            address = f"{login['PGHOST']}:{login['PGPORT']}/{name}"
            return f"postgres://cspi:{quote(password, safe='')}@{address}"

        def source(query, name="shop", **more):
            return Source(url(name=name, **more), query=query)

        with psycopg.connect(url(), autocommit=True) as connection:
            connection.execute("create database shop")
            connection.execute("create database crowded connection limit 0")
        with psycopg.connect(url(name="shop"), autocommit=True) as owner:
            owner.execute(
                "create table t as select generate_series(1, 3) n; create sequence ids;"
                "create function wipe() returns int language sql as 'delete from t returning n';"
                "create procedure purge() language plpgsql as "
                "'begin commit; delete from t; commit; end';"
                "create function fail(code text) returns int language plpgsql as "
                "$$begin raise 'timeout, deadlock' using errcode = code; end$$"
            )
            yield owner, source


@pytest.mark.slow
def test_postgresql_gives_exact_values_and_hides_the_password(postgres, load):
    _, source = postgres
    rows = source(
        "select n::numeric / 10 as s, n % 2 = 0 as a, n as y, 4611686018427387904 + n as id, "
        "date '2024-01-01' + n as day, ';' from generate_series(1, 2) n; -- done"
    )
    experiment = load(rows, cluster="id", covariates=["day"])
    assert (experiment.score.tolist(), experiment.cluster.tolist()) == ([0.1, 0.2], [0, 1])
    assert experiment.covariates["day"].tolist() == [45293, 45294]
    assert "cspi:***@" in read_table(rows, list).description
    with pytest.raises(InputError, match="read-only"):
        load(source("create temporary table t (x int)"))
    with pytest.raises(InputError, match="authentication") as caught:
        load(source("select 1", password=PASSWORD))
    assert PASSWORD not in str(caught.value)


@pytest.mark.parametrize("checked_first", [True, False])
@pytest.mark.parametrize(
    "query",
    [
        "select * from t; commit; delete from t; commit",
        "select 1; select 2",
        "set transaction read write; delete from t; commit",
        "with gone as (delete from t returning n) select * from gone",
        "select set_config('transaction_read_only', 'off', true), wipe()",
        "select wipe()",
        "select nextval('ids')",
        "select * into u from t",
        "call purge()",
    ],
)
@pytest.mark.slow
def test_postgresql_refuses_every_write_even_without_the_check_of_statements(
    query, checked_first, postgres, monkeypatch
):
    owner, source = postgres
    if not checked_first:
        monkeypatch.setattr(database, "single_statement", lambda query, dialect: query)
    with pytest.raises(InputError):
        read_table(source(query), list)
    state = "select (select count(*) from t), to_regclass('u'), is_called from ids"
    assert owner.execute(state).fetchone() == (3, None, False)


@pytest.mark.slow
def test_postgresql_streams_so_a_missing_column_is_noticed_before_the_last_row(postgres, load):
    fails_late = postgres[1]("select 1 / (1000 - n) as s from generate_series(1, 1000) n")
    with pytest.raises(InputError, match='no outcome column "y"'):
        load(fails_late)
    with pytest.raises(InputError, match="division by zero"):
        read_table(fails_late, list)


@pytest.mark.parametrize(
    ("query", "name", "kind"),
    [
        ("select fail('40001')", "shop", ConnectionError),
        ("select fail('55P03')", "shop", ConnectionError),
        ("select fail('22000')", "shop", InputError),
        ("select timeout from t", "shop", InputError),
        ("select pg_sleep(9)", "shop?options=-cstatement_timeout%3D200", ConnectionError),
        ("select 1", "crowded", ConnectionError),
        ("select 1", "absent", InputError),
        ("select 1", "shop?sslmode=mistyped", InputError),
        ("select 1", "shop?mistyped=1", InputError),
        ("select 1", "shop?connect_timeout=soon", InputError),
    ],
)
@pytest.mark.slow
def test_postgresql_faults_pass_or_last_whatever_their_words(query, name, kind, postgres):
    with pytest.raises(kind):
        read_table(postgres[1](query, name), list)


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
