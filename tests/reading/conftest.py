import warnings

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


@pytest.fixture
def silently(read):
    """As `read`, but a warning is a failure."""

    def silently(content, **options):
        with warnings.catch_warnings(action="error"):
            return read(content, **options)

    return silently
