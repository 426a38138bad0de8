import pytest

from cspi.data.columns import Columns
from cspi.data.experiment import experiment_of
from cspi.data.parsed import parse
from cspi.tasks.tables import Source, read_table


@pytest.fixture
def save(tmp_path):
    def write(content, name="data.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture
def load():
    """From a source to an experiment, as a review goes. The roles default to s, a and y."""

    def run(source, **roles):
        columns = Columns(**{"score": "s", "treatment": "a", "outcome": "y"} | roles)
        source = source if isinstance(source, Source) else Source(source)
        table = read_table(source, lambda header: columns.resolve(header).needed, columns.text)
        return experiment_of(parse(table.frame, columns, table.row_numbers))

    return run
