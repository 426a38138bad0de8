import errno

import pytest

from cspi import InputError
from cspi.tasks.partitioned import partitions, workers
from cspi.tasks.tables import Source
from tests.support.partitioned import rows


def cut(path):
    files = partitions.find_files(Source(path))
    return files.schema, partitions.cut(files, files.schema.names, whole_files=False)


@pytest.mark.parametrize("group_rows", [7, 30, 31, 100])
def test_partitions_hold_every_row_once_and_in_order(group_rows, tmp_path, monkeypatch):
    monkeypatch.setattr(partitions, "PARTITION_ROWS", 30)
    frame = rows(100)
    frame.to_parquet(tmp_path / "rows.parquet", row_group_size=group_rows)
    schema, pieces = cut(tmp_path)
    parts = [partitions.read_partition(piece, schema, ()) for piece in pieces]
    assert max(len(part.row_numbers) for part in parts) <= 30
    assert [value for part in parts for value in part.columns["y"]] == frame.y.tolist()
    assert [row for part in parts for _, row in part.row_numbers] == list(range(1, 101))


def test_a_file_that_changes_or_goes_under_a_review_is_refused(tmp_path):
    path = tmp_path / "rows.parquet"
    rows(10).to_parquet(path)
    schema, (piece,) = cut(path)
    rows(20).to_parquet(path)
    with pytest.raises(InputError, match="changed during the review"):
        partitions.read_partition(piece, schema, ())
    path.unlink()
    with pytest.raises(InputError, match="at the same path"):
        partitions.read_partition(piece, schema, ())


def test_a_passing_fault_is_retried_and_bad_data_is_not(monkeypatch):
    monkeypatch.setattr(workers, "_READ_DELAYS", (0, 0, 0))
    faults = [OSError(errno.EIO, "unreached"), InputError("bad"), OSError(errno.EIO, "passing")]

    def read():
        raise faults.pop()

    with pytest.raises(InputError):
        workers.patiently(read)
    assert len(faults) == 1
