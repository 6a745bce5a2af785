import os
import subprocess
import sys

from sysid.common.compiled import NOTICE

USE_A_LOOP = "import numpy; from sysid.common import gram; gram.mirror_upper(numpy.eye(2))"


def test_compilation_is_announced_and_paid_once(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", USE_A_LOOP]
    first, second = (
        subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
        for _ in range(2)
    )
    assert (first.stdout, first.stderr.strip(), second.stderr) == ("", NOTICE, "")
