"""The notes of a log that bear on its model reach the fit."""

import io

import numpy as np
import pytest

import sysid


def codes(fit):
    return [warning.code for warning in fit.warnings]


def oven(code):
    x = 20 + 5 * 0.9 ** np.arange(40) + 0.05 * np.random.default_rng(0).normal(size=40)
    return "Oven\nt,x\n" + "".join(f"{t},{code if t == 9 else x[t]}\n" for t in range(40))


def test_the_readers_warning_is_the_fits_too_and_is_saved_with_it(read, tmp_path):
    with pytest.warns(UserWarning, match="far from") as caught:
        log = read(oven(-999))
    sysid.identify([log, log]).save(tmp_path / "fit.nc")
    found = [
        text for text in sysid.load(tmp_path / "fit.nc").warnings if text.code == "suspect_log"
    ]
    assert [f"Caution: {text}" for text in found] == [str(warning.message) for warning in caught]


def test_plain_notes_are_no_warnings(silently):
    log = silently(oven(-999), missing=-999)
    assert log.notes
    assert "suspect_log" not in codes(sysid.identify(log))


def dosed(rate):
    rows = [f"{t},0,{10 * np.exp(-0.1 * t):.3f},0,0" for t in (2.1, 2.9, 4.3, 7, 11.2, 16, 24.5)]
    text = "\n".join(["TIME,AMT,DV,EVID,RATE", f"0,100,.,1,{rate}", *rows])
    return sysid.read_log(io.StringIO(text), states="DV", inputs="AMT", time="TIME")


def body(hold):
    return sysid.Equations("dDV/dt = AMT/V - k*DV; DV(0) = 0", hold=hold)


def test_an_infusion_is_no_impulse():
    with pytest.raises(sysid.InputError, match="rate of the infusions"):
        sysid.identify(dosed(rate=50), structure=body("impulse"))


@pytest.mark.parametrize(("hold", "warned"), [("zero", True), ("impulse", False)])
def test_a_dose_that_is_held_until_the_next_stamp_is_warned_of(hold, warned):
    assert ("amounts_held" in codes(sysid.identify(dosed(rate=0), structure=body(hold)))) == warned
