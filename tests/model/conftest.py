import pytest

from tests.model.made_up import write_set


@pytest.fixture(scope="session")
def made_up(tmp_path_factory):
    """The folder of the made-up set, for tests that only read it."""
    return write_set(tmp_path_factory.mktemp("set"))
