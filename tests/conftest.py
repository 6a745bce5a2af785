import os
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared_data():
    """The folder of outside data: QPLIB instances, measured logs and known answers."""
    folder = os.environ.get("SYSID_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set SYSID_DATA to the folder of reference data")
    return Path(folder)
