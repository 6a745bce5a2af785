"""What holds for every kind of model, and a new kind in a few lines."""

from dataclasses import replace

import numpy as np
import pytest

import sysid
from sysid.data.settings import ControlLaw, Settings
from sysid.estimate.likelihood import Likelihood
from sysid.fitting.pipeline import identify_with
from sysid.kinds.equations import LinearEquations
from sysid.kinds.free import Free
from sysid.kinds.parametric import Parametric
from sysid.model.plant import Plant
from sysid.select.stepwise import Unresolved
from tests.derivatives import slope


class Saturating(Parametric):
    """x[t+1] = tanh(speed) x[t] + gain u[t], as docs/code.md shows it."""

    guess = {"speed": 1.0, "gain": 1.0}  # noqa: RUF012

    def matrices(self, values):
        matrices = np.zeros((*values.shape[:-1], 2, 3))  # [[A B offset], [C D sensor_offset]]
        matrices[..., 0, 0], matrices[..., 0, 1] = np.tanh(values[..., 0]), values[..., 1]
        matrices[..., 1, 0] = 1
        return matrices


class Bare(Plant):
    """Not affine, and with none of the help that `Parametric` gives."""

    def __init__(self, free):
        self.lower, self.upper, self.prior, self._free = free.lower, free.upper, free.prior, free
        self.table = free.table

    def system(self, theta, Q, R):
        return self._free.system(np.tanh(theta), Q, R)


def test_a_new_kind_gets_delays_glitches_intervals_and_a_file(plants, tmp_path):
    _, x, u = plants.run(truth=sysid.Model([[np.tanh(1.4)]], [[30]]), sensor=2, process=1)
    x = plants.cells(0.5, x[:-3])
    row = np.flatnonzero(x == x)[50]
    x[row] += 60
    unresolved = Unresolved(frozenset({"hidden", "drift"}), {"u1": None}, auto=True)
    fit = identify_with([sysid.Log(x, u[3:])], Settings(), kind=Saturating, unresolved=unresolved)
    assert (fit.status, fit.choice.flags) == ("converged", "--delay u1=3")
    assert np.flatnonzero(fit.outliers).tolist() == [row]
    table = fit.parameters
    assert ((table.value - [1.4, 30]).abs() < 3 * table.stderr).all()
    assert (table.stderr < 0.02 * table.value).all()
    fit.save(tmp_path / "fit.nc")
    assert sysid.validate(sysid.load(tmp_path / "fit.nc"), fit.logs).simulation_fit > 90


TEXT = "dx/dt = (h - x)/tau + b*u1; dh/dt = k*(c - h) + u2; dg/dt = x - g; y = g + w*h"
KINDS = {
    "free": (Free, {"hidden": 1, "direct": True}),
    "equations": (LinearEquations, {"equations": sysid.Equations(TEXT, hold="linear")}),
    "not affine": (Free, {}),
}
FORMS = {
    "plain": {},
    "sensing": {"drift": True, "average": {"y": 3}, "equal_noise": True},
    "state feedback": {"law": ControlLaw((0, 1))},
    "PID": {"law": ControlLaw((0,), True, True, True), "delay": {"u1": 2}, "baselines": True},
    "set point": {"law": ControlLaw((1,), False, True, True, True)},
}


@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", KINDS)
def test_the_gradient_agrees_with_differences_at_each_point(name, form, correlated):
    rng, (kind, options) = np.random.default_rng(0), KINDS[name]
    samples = np.where(rng.random((30, 2)) < 0.7, 5 + rng.random((30, 2)), np.nan)
    log = sysid.Log(samples, rng.random((30, 2)), state_names=["x", "y"])
    plant = kind.of([log], kind.implied(log, Settings(**options, **FORMS[form])))
    likelihood = Likelihood(plant.problem, Bare(plant) if name == "not affine" else plant)
    for _ in range(2):  # slopes that were kept from the first point would be wrong at the second
        theta = np.clip(rng.uniform(0.1, 0.4, plant.lower.shape), plant.lower, plant.upper)
        at = likelihood.with_noise(theta, 1, 1)
        at = replace(at.correlated() if correlated else at, dither=at.dither + 0.1)
        moving, point = likelihood.moving(at), at.vector()
        size = np.abs(point) * moving
        expected = slope(
            lambda x, at=at, size=size: likelihood.value(at.at(at.vector() + x * size)), 0 * point
        )
        found = likelihood.derivatives(at).gradient * size
        np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-4 * np.abs(expected).max())
