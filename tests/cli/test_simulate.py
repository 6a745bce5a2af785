import json
import os
from pathlib import Path

import numpy as np
import pytest

import sysid


def test_the_files_hold_the_case_bit_for_bit(run):
    run(
        "simulate --out sim --n 3 --m 2 --steps 50 --ratio 0.5 --pattern cells "
        "--process-noise 0.1 --sensor-noise 0.2 --seed 7"
    )
    case = sysid.lqr_case(
        n=3, m=2, steps=50, ratio=0.5, pattern="cells", process_noise=0.1, sensor_noise=0.2, seed=7
    )
    log = sysid.read_log("sim/log.csv", states="x1,x2,x3", inputs="u1,u2")
    np.testing.assert_array_equal(log.states, case.log.states)
    np.testing.assert_array_equal(log.inputs, case.log.inputs)
    states = sysid.read_log("sim/true-states.csv", states="2-4").states
    np.testing.assert_array_equal(states, case.states)
    truth = json.loads(Path("sim/truth.json").read_text())
    assert (truth["A"], truth["B"]) == (case.truth.A.tolist(), case.truth.B.tolist())


def test_the_rounds_recover_the_truth_with_the_command_that_is_suggested(run):
    suggested = run("simulate --out demo --n 3 --m 3 --steps 121 --every 3").splitlines()[-1]
    line = suggested.removeprefix("  sysid ") + " --no-refine --no-offset"
    found = run(line + " --json --out demo")
    assert found["error"] == pytest.approx(found["round_errors"][-1])
    assert found["error"] < 1e-6 < found["round_errors"][0]
    assert Path("demo/errors.png").read_bytes().startswith(b"\x89PNG")
    assert f"Error (59) against the truth: {found['error']:.3g}" in run(line)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--every 2 --ratio 0.5", "not both"),
        ("--n 0", "n must be"),
        ("--steps 9999999999", "limit"),
    ],
)
def test_bad_options_write_nothing(run, flags, message):
    assert message in run(f"simulate --out sim {flags}", code=2)
    assert not os.listdir()
