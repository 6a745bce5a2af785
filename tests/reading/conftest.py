import pytest

import sysid


@pytest.fixture
def write(tmp_path):
    def write(content, name="log.csv", encoding="utf-8"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return write


@pytest.fixture
def read(write):
    """Read text as a file. The state is x unless the test says otherwise."""
    return lambda content, **options: sysid.read_log(write(content), **{"states": "x", **options})
