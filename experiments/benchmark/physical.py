"""Equations with no guess: the optimum reached, the intervals' coverage, and the time taken."""

import warnings
from unittest import mock

import numpy as np

import sysid
from experiments.benchmark.measure import timed
from experiments.benchmark.physical_plants import FAMILIES, NOISE, physical_case, sampled
from sysid.kinds.parametric import Parametric
from sysid.uncertainty import covariance

FIRST_SEED = 1000
SAME_OPTIMUM = 0.5  # nats
GOOD_GUESS = 0.2  # the scatter of the logarithms of the peer's starting values


def from_the_truth(plant, log):
    """One descent from the true parameters, with no search and no profiles."""
    with (
        mock.patch.object(Parametric, "_settled", return_value=True),
        mock.patch.object(covariance, "followed", return_value=[]),
    ):
        return sysid.identify(log, structure=sysid.Equations(plant.text, guess=plant.truth))


def recovery(count=50):
    for family in FAMILIES:
        reached, seconds, identifiable, inside, bounded = [], [], [], [], []
        for seed in range(FIRST_SEED, FIRST_SEED + count):
            plant, log = physical_case(family, seed)
            fit, took = timed(sysid.identify, log, structure=sysid.Equations(plant.text))
            behind = from_the_truth(plant, log).log_likelihood - fit.log_likelihood
            table = fit.parameters.loc[list(plant.truth)].assign(truth=list(plant.truth.values()))
            inside += list(table.truth.between(table.low, table.high))
            bounded += list(np.isfinite(table.stderr))
            reached.append(behind < SAME_OPTIMUM)
            seconds.append(took)
            identifiable.append(fit.identifiable)
        yield {
            "systems": f"{count} × {family}",
            "reach the optimum": sum(reached),
            "identifiable": sum(identifiable),
            "parameters": len(inside),
            "covered, %": 100 * np.mean(inside),
            "of those determined, %": 100 * np.mean(np.compress(bounded, inside)),
            "median seconds": np.median(seconds),
        }


def statsmodels_fit(plant, log, rng):
    """The same model, at its best: in logarithms and scaled units, from near the truth, with the
    noises' true sizes. Gives the parameters and whether it converged."""
    from statsmodels.tsa.statespace.mlemodel import MLEModel

    names, n, truth = list(plant.truth), len(plant.states), np.array(list(plant.truth.values()))
    read = [plant.states.index(name) for name in plant.measured]
    A, B, _ = sampled(plant.matrices(plant.truth), plant.dt, np.zeros(n))
    spread = sysid.Model(A, B).simulate(log.inputs, np.zeros(n)).std(axis=0)
    columns = np.append(spread, np.ones(len(plant.inputs)))

    class Physical(MLEModel):
        def update(self, params, **options):
            values, q, r = np.split(
                np.exp(super().update(params, **options)), [len(names), -len(read)]
            )
            M = plant.matrices(dict(zip(names, values * truth, strict=True)))
            A, B, Q = sampled(M * columns / spread[:, None], plant.dt, q / plant.dt)
            self["transition"], self["state_intercept"] = A, B @ log.inputs.T
            self["state_cov"], self["obs_cov"] = Q, np.diag(r)

    model = Physical(log.states / spread[read], k_states=n)
    model["design"], model["selection"] = np.eye(n)[read], np.eye(n)
    model.initialize_known(np.zeros(n), 11 * np.eye(n))
    noises = np.log([0.1 * NOISE**2] * n + [NOISE**2] * len(read))
    start = np.append(GOOD_GUESS * rng.standard_normal(len(names)), noises)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = model.fit(start, maxiter=500, disp=False)
    values = np.exp(result.params[: len(names)]) * truth
    return dict(zip(names, values, strict=True)), result.mle_retvals["converged"]


def against_statsmodels(orders=(2, 4, 6)):
    warm = physical_case("motors", 0, 2)
    sysid.identify(warm[1], structure=sysid.Equations(warm[0].text))
    statsmodels_fit(*warm, np.random.default_rng(0))
    for family in FAMILIES:
        for n in orders:
            plant, log = physical_case(family, FIRST_SEED + n, n)
            fit, ours = timed(sysid.identify, log, structure=sysid.Equations(plant.text))
            (values, converged), theirs = timed(
                statsmodels_fit, plant, log, np.random.default_rng(n)
            )
            table = fit.parameters.loc[list(values)]
            yield {
                "system": f"{family}, {n} states",
                "sysid, s": ours,
                "statsmodels, s": theirs,
                "ratio": theirs / ours,
                "it converged": bool(converged),
                "largest difference, stderr": ((table.value - list(values.values())) / table.stderr)
                .abs()
                .max(),
            }
