import pytest

from tests.support.release import unpack_release


@pytest.fixture(scope="session")
def release(tmp_path_factory):
    """The folder that holds the release's code."""
    return unpack_release(tmp_path_factory.mktemp("release"))
