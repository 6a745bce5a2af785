"""Widening a covariance by the points of a valley."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.linalg import null_space

from sysid.common.policy import POLICY
from sysid.estimate.profile import Waypoint
from sysid.uncertainty.valleys import widened


@pytest.mark.parametrize("flats", [0, 1, 2])
@pytest.mark.parametrize("seed", range(10))
def test_a_point_widens_what_is_determined_whatever_the_flat_directions(seed, flats):
    rng, size = np.random.default_rng(seed), 6
    root = rng.normal(size=(size, size - flats)) * np.logspace(-4, -1, size)[:, None]
    flat = np.linalg.qr(rng.normal(size=(size, size)))[0][:, :flats]
    errors = 3 * rng.normal(size=size - flats) + 3
    far = POLICY.profile_sigmas * (root @ errors + flat @ rng.normal(size=flats))
    point = Waypoint(SimpleNamespace(theta=far), POLICY.profile_sigmas, np.zeros((size, size)))
    wider = widened(root @ root.T, flat, np.zeros(size), [[point]])

    # In units of the errors, the sphere stretches until it reaches the point.
    determined = null_space(flat.T).T if flats else np.eye(size)
    whiten = np.linalg.solve(determined @ root, determined)
    stretched = np.eye(size - flats) + np.outer(errors, errors) * (1 - 1 / (errors @ errors))
    np.testing.assert_allclose(whiten @ wider @ whiten.T, stretched, atol=1e-4)
