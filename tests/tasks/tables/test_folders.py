"""Each case is read both in memory and by partitions."""

from datetime import UTC, date, datetime

import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest

from cspi.errors import InputError
from cspi.tasks.partitioned import partitions
from cspi.tasks.review.reproduction import recompute
from cspi.tasks.tables import Source, read_table
from cspi.tasks.tables.digest import content_hash
from tests.support.partitioned import config_for, rows


@pytest.fixture
def folder(tmp_path):
    def write(files, **options):
        for name, columns in files.items():
            (tmp_path / name).mkdir(parents=True, exist_ok=True)
            table = pa.table({"s": [0.5]} | columns)
            pyarrow.parquet.write_table(table, tmp_path / name / "part.parquet", **options)
        return tmp_path

    return write


def in_memory(path, names, ids=()):
    return read_table(Source(path), lambda header: names, ids).frame


def by_partitions(path, names, ids=()):
    files = partitions.find_files(Source(path))
    schema = pa.schema(map(files.schema.field, names))
    pieces = partitions.cut(files, names, whole_files=False)
    parts = [partitions.read_partition(piece, schema, ids) for piece in pieces]
    return pd.concat([pd.DataFrame(part.columns) for part in parts], ignore_index=True)


@pytest.fixture(params=[in_memory, by_partitions])
def read(request):
    return request.param


def cells(column):
    return column.astype(object).where(column.notna(), None).tolist()


@pytest.mark.parametrize(
    ("texts", "as_id", "otherwise"),
    [
        (["007", "7"], ["007", "7"], [7, 7]),
        (["-1", "20"], [-1, 20], [-1, 20]),
        (["01", "__HIVE_DEFAULT_PARTITION__"], ["01", None], [1, None]),
        (["__HIVE_DEFAULT_PARTITION__"], [None], [None]),
        (["0x10", "1"], ["0x10", "1"], ["0x10", "1"]),
        (["a%2Fb%3D%C3%A9+", "c=100%"], ["a/b=é+", "c=100%"], ["a/b=é+", "c=100%"]),
    ],
)
def test_a_key_keeps_its_spelling_as_an_id(texts, as_id, otherwise, folder, read):
    path = folder({f"_k%201={text}": {} for text in texts})
    assert cells(read(path, ["_k 1"], ["_k 1"])["_k 1"]) == as_id
    assert cells(read(path, ["_k 1"])["_k 1"]) == otherwise


def test_keys_are_numbers_and_dates_where_their_role_needs_them(folder, load):
    path = folder({"y=1.5/day=2024-01-02/a=01": {}, "y=02/day=2024-01-03/a=00": {}})
    experiment = load(path, covariates=["day"])
    assert experiment.treatment.tolist() == [False, True]
    assert experiment.outcome.tolist() == [2, 1.5]
    assert experiment.covariates["day"].tolist() == [45294, 45293]


def test_a_folder_has_the_columns_and_hash_that_stored_reviews_expect(folder):
    path = folder({"n=01/id=3/t=a": {"x": [1]}, "n=02/id=4/t=5": {"z": [1], "x": [2.5]}})
    expected = {"s": 0.5, "x": [1, 2.5], "n": [1, 2], "id": [3, 4], "t": ["a", "5"], "z": [None, 1]}
    assert read_table(Source(path), list, ["id"]).sha256 == content_hash(pd.DataFrame(expected))


@pytest.mark.slow
@pytest.mark.parametrize("partitioned", [False, True])
def test_a_padded_id_is_hashed_as_its_number_so_a_stored_look_is_the_same(partitioned, tmp_path):
    def hashes(width):
        for site in (1, 2):
            (place := tmp_path / str(width) / f"site={site:0{width}}").mkdir(parents=True)
            rows(4).assign(a=1, day="2024-01-31").to_parquet(place / "part.parquet")
        config = config_for(place.parent, cluster="site", time_column="day", since="2024-01-01")
        checked, _ = recompute(config, partitioned)
        return checked.summary.sha256, checked.rows_sha256

    assert hashes(3) == hashes(1)


@pytest.mark.parametrize("name", ["", "a/part.parquet"])
def test_the_end_of_time_in_int96_is_not_1816(name, folder, read):
    end = datetime(9999, 12, 31)
    path = folder({"a": {"until": [end]}}, use_deprecated_int96_timestamps=True)
    assert read(path / name, ["until"])["until"].tolist() == [end]


def test_types_that_differ_matter_only_in_a_needed_column(folder, read):
    category = pa.array(["u"]).dictionary_encode()
    path = folder({"a": {"x": [1], "c": category}, "b": {"x": ["one"], "c": ["v"]}})
    assert read(path, ["s", "c"]).to_dict("list") == {"s": [0.5, 0.5], "c": ["u", "v"]}
    with pytest.raises(InputError, match=r'"x" .* int64 in a/part\.parquet, string in b/part'):
        read(path, ["x"])


@pytest.mark.parametrize(
    ("text", "value", "other"),
    [
        ("007", "007", "7"),
        ("007", 7, 8),
        ("1.5", 1.5, None),
        ("true", True, False),
        ("2024-01-31", date(2024, 1, 31), date(2024, 2, 1)),
        ("2024-01-31 09%3A00%3A00", *(datetime(2024, 1, 31, h, tzinfo=UTC) for h in (9, 10))),
        ("__HIVE_DEFAULT_PARTITION__", None, 1),
    ],
)
def test_a_key_may_also_be_in_the_files_if_they_agree(text, value, other, folder, read):
    path = folder({f"k={text}/a": {"k": [value]}, f"k={text}/b": {}})
    expected = pd.Timestamp(value) if isinstance(value, date) else value
    assert cells(read(path, ["k"], ["k"])["k"]) == [expected] * 2
    folder({f"k={text}/c": {"k": [other]}})
    with pytest.raises(InputError, match=r"by the folder of k=.*/c/part\.parquet, but the file"):
        read(path, ["k"])
    assert len(read(path, ["s"])) == 3


@pytest.mark.parametrize("given", ["", "table", "table/data", "table/data/*.parquet"])
@pytest.mark.parametrize(
    ("kind", "marker"),
    [
        ("Delta", "_delta_log/0.json"),
        ("Hudi", ".hoodie/hoodie.properties"),
        ("Iceberg", "metadata/v1.metadata.json"),
        ("Iceberg", "metadata/00001-9c12d441-03fe.gz.metadata.json"),
    ],
)
def test_a_table_with_a_log_is_refused_from_inside_and_above(kind, marker, given, folder, read):
    path = folder({"table/data": {}})
    (path / "table" / marker).parent.mkdir()
    (path / "table" / marker).touch()
    with pytest.raises(InputError, match=f"the {kind} table .* plain Parquet"):
        read(path / given, ["s"])


def test_a_writers_own_files_are_skipped_and_a_stray_one_is_named(folder, read):
    path = folder({"a": {}, "_temporary/k=1": {}, ".staging=1": {}})
    (path / "a" / ".part.parquet.crc").touch()
    assert len(read(path, ["s"])) == 1
    (path / "a" / "notes.csv").write_text("s\n1\n")
    with pytest.raises(InputError, match=r"a/notes\.csv cannot be read as Parquet"):
        read(path, ["s"])
