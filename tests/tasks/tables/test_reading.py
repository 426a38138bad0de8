import bz2
import gzip
import hashlib
import lzma
import struct
from datetime import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest

from cspi.cells.labels import parse_ids
from cspi.errors import InputError
from cspi.tasks.tables import Source, read_table
from cspi.tasks.tables.digest import content_hash

FRAME = pd.DataFrame({"s": [0.1, 2.0, -3.5], "a": [1, 0, 1], "y": [4, 5, 6], "x": list("uvu")})


def readstat():
    return pytest.importorskip("pyreadstat")


def write_arrow_stream(path):
    table = pa.table(FRAME)
    with pa.ipc.new_stream(path, table.schema) as stream:
        stream.write_table(table, max_chunksize=2)


WRITERS = {
    **{
        f"data.csv{packing}": lambda path: FRAME.to_csv(path, index=False)
        for packing in ("", ".gz", ".bz2", ".xz", ".zip")
    },
    "data.TSV": lambda path: FRAME.to_csv(path, index=False, sep="\t"),
    "data.parquet": FRAME.to_parquet,
    "data.txt": lambda path: FRAME.to_csv(path, index=False, sep=" "),
    "data.feather": FRAME.to_feather,
    "data.arrows": write_arrow_stream,
    "data.sav": lambda path: readstat().write_sav(FRAME, path),
    "data.zsav": lambda path: readstat().write_sav(FRAME, path, compress=True),
    "data.xpt": lambda path: readstat().write_xport(FRAME, path),
    "data.xlsx": lambda path: FRAME.to_excel(path, index=False),
    "data.dta": lambda path: FRAME.to_stata(path, write_index=False),
    "data.jsonl.gz": lambda path: FRAME.to_json(path, orient="records", lines=True),
    "data.json": lambda path: FRAME.to_json(path, orient="records", indent=2),
}


def read(data, **options):
    return read_table(Source(data, **options), list)


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_values_and_hash(name, tmp_path):
    WRITERS[name](tmp_path / name)
    table = read_table(Source(tmp_path / name), lambda header: list(FRAME))
    assert table.frame.to_dict("list") == FRAME.to_dict("list")
    assert table.sha256 == content_hash(FRAME)


@pytest.mark.parametrize(
    "name", [name for name in WRITERS if name[-3:] not in ("csv", "TSV", "txt")]
)
def test_a_file_cut_short_is_refused(name, tmp_path):
    path = tmp_path / name
    WRITERS[name](path)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(InputError, match=name):
        read(path)


def test_the_hash_follows_its_stated_layout():
    numbers = b"1:s:number:2:" + struct.pack("<2d", 0.0, float("nan"))
    text = b"1:x:text:2:" + struct.pack("<2q", 2, 0) + "é".encode()
    frame = pd.DataFrame({"s": [-0.0, -np.nan], "x": ["é", None]})
    assert content_hash(frame) == hashlib.sha256(numbers + text).hexdigest()
    assert content_hash(frame.astype({"x": "category"})) == content_hash(frame)


def test_the_hash_sees_the_last_row_the_order_and_the_last_digit_of_an_id():
    frame = pd.DataFrame({"s": np.arange(300_000.0), "id": 2**62})
    frames = [frame, frame.replace(299_999, 0), frame[::-1], frame.assign(id=2**62 + 1)]
    assert len(set(map(content_hash, frames))) == 4


def test_a_missing_file_gets_a_suggestion(save):
    path = save("s\n1\n", "spring.csv")
    with pytest.raises(InputError, match=r'Did you mean "spring\.csv"'):
        read(path.with_name("sprng.csv"))
    with pytest.raises(InputError, match="No file matches"):
        read(path.with_name("*.tsv"))


def test_files_are_stacked_in_name_order_and_messages_name_the_file(save, load):
    save("Y;S;A\n;3,5;0\n6;4;1\n", "week2.csv")
    save("s,a,y\n", "week3.csv")
    pattern = save("s,a,y\n1,0,2\n2,1,3\n", "week1.csv").with_name("week*.csv")
    with pytest.raises(InputError, match=r"row 2 of week2\.csv"):
        load(pattern)
    assert load(pattern, missing="drop").score.tolist() == [1, 2, 4]
    save("s,a\n1,0\n", "week4.csv")
    with pytest.raises(InputError, match=r'week4\.csv: There is no .* "y"'):
        load(pattern)


def test_a_parquet_folder_gives_its_partitions_as_columns(tmp_path, load):
    for arm, outcome in (("control", [1, 2]), ("treated", [3.5, None])):
        (tmp_path / f"a={arm}").mkdir()
        pd.DataFrame({"s": [1, 2], "y": outcome}).to_parquet(tmp_path / f"a={arm}/part.parquet")
    (tmp_path / "_SUCCESS").touch()
    with pytest.raises(InputError, match=r"row 2 of a=treated/part\.parquet"):
        load(tmp_path)
    experiment = load(tmp_path, missing="drop")
    assert experiment.outcome[experiment.treatment].tolist() == [3.5]
    (tmp_path / "_delta_log").mkdir()
    with pytest.raises(InputError, match="Delta"):
        load(tmp_path)


def test_long_ids_with_gaps_keep_their_digits(tmp_path, save):
    columns = {"id": [2**62 + 1, None], "y": [Decimal("0.10"), None]}
    pyarrow.parquet.write_table(pa.table(columns), tmp_path / "data.parquet")
    lines = save(f'{{"id": {2**62 + 1}, "y": 0.1}}\n{{}}\n', "data.jsonl")
    for path in (tmp_path / "data.parquet", lines):
        frame = read_table(Source(path), list, text=["id"]).frame
        assert (parse_ids(frame["id"])[0], frame["y"][0]) == (str(2**62 + 1), 0.1)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ('{"s":1,"a":0}\n\n{"s":2,"a":1,"y":3}', r'"y" is missing in 1 row \(row 1\)'),
        ('{"s":1,"a":0,"y":2}\n\n{"s":2,', "Line 3 is not valid JSON"),
        ('{"s":1,"a":0,"y":2,"y":3}', "duplicates"),
        ('{"s":1,"a":0,"y":2}\n{"s":1,"a":1,"y":[2]}', "not a number"),
        ('{"s":1,"a":0,"y":2}\n7', "Row 2 .* JSON object"),
    ],
)
def test_bad_json_lines_are_refused(lines, message, save, load):
    with pytest.raises(InputError, match=message):
        load(save(lines, "data.jsonl"))


def test_the_sheet_and_its_header_are_found_and_two_such_sheets_are_refused(tmp_path, load):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"Notes": ["Read me"]}).to_excel(book, sheet_name="About")
        mixed = FRAME.assign(y=[1.234, "2,5", 3])
        mixed.to_excel(book, sheet_name="May", startrow=2, startcol=1, index=False)
    experiment = load(path)
    assert experiment.origin.row_numbers.tolist() == [4, 5, 6]
    assert experiment.outcome.tolist() == [1.234, 2.5, 3]
    with pd.ExcelWriter(path, mode="a") as book:
        FRAME.to_excel(book, sheet_name="June")
    with pytest.raises(InputError, match='"May", "June"'):
        load(path)
    assert load(Source(path, sheet="june")).outcome.tolist() == [4, 5, 6]
    with pytest.raises(InputError, match='Did you mean "June"'):
        load(Source(path, sheet="Jun"))


@pytest.mark.parametrize("name", ["data.feather", "data.arrows", "data.sav", "data.xpt"])
def test_a_binary_format_is_known_by_its_content_and_only_picked_columns_are_read(name, tmp_path):
    WRITERS[name](tmp_path / name)
    (tmp_path / "export").write_bytes(gzip.compress((tmp_path / name).read_bytes()))
    frame = read_table(Source(tmp_path / "export"), lambda header: ["x", "S"]).frame
    assert list(frame.to_dict("list").items()) == [("x", list("uvu")), ("s", [0.1, 2, -3.5])]


def test_feather_as_polars_writes_it_is_read(tmp_path, load):
    views = pa.array(["control", "treated"], pa.string_view())
    arms = pa.DictionaryArray.from_arrays(pa.array([1, 0, None], pa.uint32()), views)
    ids = pa.array(["007", "7", None], pa.string_view())
    table = pa.table({"s": FRAME.s, "a": arms, "y": FRAME.y, "id": ids})
    with pa.ipc.new_file(tmp_path / "data.arrow", table.schema) as file:
        file.write_table(table)
    experiment = load(tmp_path / "data.arrow", cluster="id", missing="drop")
    assert (experiment.treatment.tolist(), experiment.cluster.tolist()) == ([True, False], [0, 1])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Feather V1")
def test_old_feather_is_read_and_damage_that_crashes_arrow_is_refused(tmp_path):
    FRAME.to_feather(path := tmp_path / "old.feather", version=1)
    assert read(path).sha256 == content_hash(FRAME)
    raw = path.read_bytes()
    (size,) = struct.unpack("<I", raw[-8:-4])  # The metadata comes last, and starts with an offset.
    path.write_bytes(raw[: -8 - size] + b"\xff\xff\xff\x7f" + raw[-4 - size :])
    with pytest.raises(InputError, match=r"old\.feather: .* version 1"):
        read(path)


@pytest.mark.parametrize(
    ("place", "value", "message"), [(10, 9, "Unpack it first"), (21, 9, "cannot be read: .")]
)
def test_an_archive_of_another_method_or_size_is_refused(place, value, message, tmp_path):
    FRAME.to_csv(path := tmp_path / "data.zip", compression={"method": "zip", "compression": 0})
    raw = bytearray(path.read_bytes())
    entry = raw.index(b"PK\x01\x02")
    raw[entry + place] = raw[entry + 25] = value
    path.write_bytes(raw)
    with pytest.raises(InputError, match=message):
        read(path)


R_VERSIONS = struct.pack(">3i", 3, 0x040301, 0x030500)


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, lzma.compress])
@pytest.mark.parametrize(
    ("start", "function"),
    [
        (b"X\n" + R_VERSIONS, "readRDS"),
        (b"A\n3\n262913\n197888\n5\nUTF-8\n", "readRDS"),
        (b"RDX3\nX\n" + R_VERSIONS, "load"),
        (b"RDA2\nA\n2\n262913\n131840\n", "load"),
    ],
)
def test_the_formats_of_r_are_refused_with_how_to_export(start, function, pack, save):
    with pytest.raises(InputError, match=rf"from R: .*{function}\(.*write\.csv"):
        read(save(pack(start), "any name"))


def test_text_that_starts_like_a_file_of_r_is_read(save):
    assert read(save("A\n2\n3\n")).frame["A"].tolist() == [2, 3]


WINDOW = {"time_column": "At", "since": datetime(2024, 1, 2), "until": datetime(2024, 1, 3)}


def test_the_window_includes_its_start_and_rows_outside_leave_the_hash_alone(save):
    rows = "at,s\n2024-01-01,1\n2024-01-02,2\n2024-01-03T00:30+01:00,3\n"
    table = read(save(rows), **WINDOW)
    assert (table.frame["s"].tolist(), table.row_numbers.tolist()) == ([2, 3], [3, 4])
    assert read(save(rows + "2024-01-03,4\n"), **WINDOW).sha256 == table.sha256


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("01/02/2024", "day or the month"),
        ("1704153600", "no date in 1 row"),
        ("", "no date in 1 row"),
        ("2023-01-01", "No row falls"),
    ],
)
def test_an_unusable_time_column_is_refused(cell, message, save):
    with pytest.raises(InputError, match=message):
        read(save(f"at,s\n{cell},1\n"), **WINDOW)


@pytest.mark.parametrize(
    "options",
    [
        {"query": "select 1"},
        {"separator": "::"},
        {"decimal": ";"},
        {"encoding": "rot13"},
        {"header_row": 0},
        {"since": datetime(2024, 1, 1)},
        WINDOW | {"since": "01/02/2024"},
        WINDOW | {"since": datetime(2025, 1, 1)},
    ],
)
def test_bad_options_are_refused_by_name(options):
    with pytest.raises(InputError, match="|".join(options)):
        Source("data.csv", **options)


@pytest.mark.parametrize(
    ("name", "roles", "labels", "counts"),
    [
        ("behaghel.csv", "age A_public Y", {"weight": "sw"}, (33_797, 3_069, 0)),
        (
            "hillstrom.csv",
            "history treatment spend",
            {"treated": "Mens E-Mail", "control": "No E-Mail", "covariates": ["zip_code"]},
            (42_613, 21_307, 21_387),
        ),
        (
            "social_pressure.csv.gz",
            "yob treatment voted",
            {"treated": "Neighbors", "control": "Control", "cluster": "hh_id"},
            (229_444, 38_201, 114_640),
        ),
        ("sipp1991.dta", "inc e401 net_tfa", {"propensity": "fit"}, (9_915, 3_682, 0)),
    ],
)
@pytest.mark.slow
def test_real_experiments_are_read_as_pandas_reads_them(
    name, roles, labels, counts, shared_data, load
):
    score, treatment, outcome = roles.split()
    path = shared_data / name
    experiment = load(path, score=score, treatment=treatment, outcome=outcome, **labels)
    assert (len(experiment), experiment.treatment.sum(), experiment.origin.rows_dropped) == counts
    if path.suffix == ".dta":
        rows = pd.read_stata(path)
    else:
        whole = pd.read_csv(
            path, usecols=[score, outcome], true_values=["Yes"], false_values=["No"]
        )
        rows = whole.iloc[experiment.origin.row_numbers - 2]
    np.testing.assert_allclose(experiment.score, rows[score].astype(float), rtol=1e-14)
    np.testing.assert_allclose(experiment.outcome, rows[outcome].astype(float), rtol=1e-14)


@pytest.mark.parametrize("pattern", ["", "*.parquet"])
def test_files_of_single_and_double_precision_agree_on_a_round_score(pattern, tmp_path):
    for width in ("float32", "float64"):
        pd.DataFrame({"s": [0.7, 0.1]}, dtype=width).to_parquet(tmp_path / f"{width}.parquet")
    assert read(tmp_path / pattern).frame["s"].tolist() == [0.7, 0.1] * 2


def test_stacked_files_must_share_their_decimal_mark(tmp_path):
    (tmp_path / "a.csv").write_text('s,y\n1,"1,5"\n2,"2,25"\n')
    (tmp_path / "b.csv").write_text("s,y\n3,1.250\n4,900\n")
    with pytest.raises(InputError, match=r"a\.csv has a decimal comma, and b\.csv"):
        read(tmp_path / "*.csv")
    assert read(tmp_path / "*.csv", decimal=",").frame["y"].tolist() == [1.5, 2.25, 1250, 900]


@pytest.mark.parametrize("zone", ["+02:00", " UTC+02:00", " GMT+2"])
def test_a_zone_east_of_greenwich_is_ahead_of_utc(zone, tmp_path):
    (tmp_path / "a.csv").write_text(f"s,t\n1,2024-01-31 23:00{zone}\n2,2024-02-01 03:00{zone}\n")
    assert read(tmp_path / "a.csv", time_column="t", until="2024-02-01").frame["s"].tolist() == [1]


@pytest.mark.parametrize(
    ("name", "applies"),
    [
        ("data.csv", {"encoding", "separator", "header_row"}),
        ("data.xlsx", {"sheet", "header_row"}),
        ("data.json", {"encoding"}),
        ("data.parquet", set()),
        ("data.feather", set()),
        ("data.dta", set()),
        ("data.sav", {"encoding"}),
    ],
)
def test_a_setting_that_the_format_has_no_use_for_is_refused(name, applies, tmp_path):
    WRITERS[name](tmp_path / name)
    settings = {"sheet": "Sheet1", "encoding": "utf-8", "separator": ",", "header_row": 1}
    for key, value in settings.items():
        if key in applies:
            assert len(read(tmp_path / name, **{key: value}).frame) == 3
        else:
            with pytest.raises(InputError, match=f"{name}: The setting {key} does not apply"):
                read(tmp_path / name, **{key: value})


def test_a_byte_order_mark_outranks_the_encoding_setting_with_a_note(save):
    table = read(save("s,x\n1,café\n".encode("utf-8-sig")), encoding="cp1252")
    assert table.frame.to_dict("list") == {"s": [1], "x": ["café"]}
    assert table.notes == ("Read as UTF-8.",)
