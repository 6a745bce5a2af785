"""For polynomial equations, the paper's rounds on the lifted problem beside the extended filter.

The unknowns are the parameters, every state at every row, each product of states, and a slack in
each step of the trapezium rule. Every constraint is then quadratic, as in (54).
"""

import time
from dataclasses import replace

import numpy as np
from scipy.sparse import coo_array

from experiments.benchmark.nonlinear_plants import PLANTS
from sysid import qcqp
from sysid.data.settings import Settings
from sysid.estimate.refiner import Refiner
from sysid.kinds.varying_equations import VaryingEquations

ROWS, STARTS, SLACK = 120, 8, 0.1  # the last is a step's disturbance, over a sensor's noise
# Each rate's terms: a number, a parameter or None, and the states that they multiply.
TERMS = {
    "predator and prey": [
        [(1, "a", (0,)), (-1, "b", (0, 1))],
        [(1, "d", (0, 1)), (-1, "c", (1,))],
    ],
    "Lorenz": [
        [(1, "s", (1,)), (-1, "s", (0,))],
        [(1, "r", (0,)), (-1, None, (0, 2)), (-1, None, (1,))],
        [(1, None, (0, 1)), (-1, "b", (2,))],
    ],
}


def by_rounds(name, log, start):
    """The parameters, which are unknown as multiples of their start."""
    (rows, n), rates, names = log.states.shape, TERMS[name], list(start)
    pairs = sorted({states for rate in rates for _, _, states in rate if len(states) == 2})
    columns = [(i,) for i in range(n)] + pairs + [("slack", i) for i in range(n)]
    unit, size = np.nanstd(log.states, axis=0), len(names) + rows * len(columns)
    place = dict(zip(columns, np.arange(len(names), size).reshape(-1, rows), strict=True))

    def function(linear, products=()):
        i, j, weights = np.reshape(products, (-1, 3)).T
        B = np.zeros(size)
        np.add.at(B, [k for k, _ in linear], [weight / 2 for _, weight in linear])
        return coo_array((weights, (i.astype(int), j.astype(int))), (size, size)), B, 0

    equalities = [
        function([(place[i, j][t], -1)], [(place[i,][t], place[j,][t], 1)])
        for i, j in pairs
        for t in range(rows)
    ]
    for i, rate in enumerate(rates):
        for t in range(rows - 1):
            linear = [(place[i,][t], 1), (place[i,][t + 1], -1), (place["slack", i][t], SLACK)]
            products = []
            for number, parameter, states in rate:
                weight = number * log.dt / 2 * unit[list(states)].prod() / unit[i]
                for k in place[states][t : t + 2]:
                    if parameter:
                        products.append((names.index(parameter), k, weight * start[parameter]))
                    else:
                        linear.append((k, weight))
            equalities.append(function(linear, products))

    weights, target, first = np.zeros(size), np.zeros(size), np.ones(size)
    for i, y in enumerate(log.states.T / unit[:, None]):
        weights[place[i,]] = y == y
        weights[place["slack", i]] = 1
        target[place[i,]] = np.nan_to_num(y)
        first[place[i,]] = np.interp(range(rows), np.flatnonzero(y == y), y[y == y])
        first[place["slack", i]] = 0
    for i, j in pairs:
        first[place[i, j]] = first[place[i,]] * first[place[j,]]
    objective = coo_array((weights, np.diag_indices(size))), -target, target @ target
    problem = qcqp.QCQP(objective, equalities=equalities, start=first)
    found = qcqp.sequential(problem, eta=1.0, max_rounds=60, momentum=0.6, time_limit=20)
    return dict(zip(names, found.Y[: len(names)] * list(start.values()), strict=True))


def by_filter(plant, log, start):
    """One descent, with disturbances at first."""
    settings = VaryingEquations.implied(log, Settings(equations=plant.equations()))
    kind = VaryingEquations.of([log], settings)
    refiner = Refiner(kind.problem, kind)
    scatter = kind.scatter(refiner)
    end = refiner.maximum_likelihood(kind.warmed(scatter, scatter.guessed("guess", start)))
    return dict(zip(kind.names, kind.table.values(end.theta), strict=True))


@np.errstate(all="ignore")
def against_the_rounds():
    """From starts a factor of 10 each way. A start is good if it leads within 20% of the truth."""
    for name in TERMS:
        plant, rng, row = replace(PLANTS[name], rows=ROWS), np.random.default_rng(0), {}
        log = plant.logged(0)[0]
        starts = [
            {k: v * 10 ** rng.uniform(-1, 1) for k, v in plant.truth.items()} for _ in range(STARTS)
        ]
        by_filter(plant, log, plant.truth)  # which compiles
        for method, fit, what in (("rounds", by_rounds, name), ("filter", by_filter, plant)):
            begin, ends = time.process_time(), [fit(what, log, start) for start in starts]
            good = (all(abs(end[k] / v - 1) < 0.2 for k, v in plant.truth.items()) for end in ends)
            row |= {
                f"{method}, of {STARTS}": int(sum(good)),
                f"{method} s": (time.process_time() - begin) / STARTS,
            }
        yield {"plant": name, **row}
