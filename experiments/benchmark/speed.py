"""A round against SCS, and whole fits against other estimators."""

import time
from unittest import mock

import numpy as np
from scipy.linalg.blas import dsyrk

import sysid
from experiments.benchmark import peers
from experiments.benchmark.measure import fastest, in_fresh_process, open_loop_case, timed
from sysid.common import symmetric
from sysid.data.settings import Settings
from sysid.posing.posing import pose
from sysid.posing.scaling import Scaling
from sysid.relaxation import newton
from sysid.relaxation.interior import StructuredSolver
from sysid.relaxation.lift import GeneralSolver
from sysid.relaxation.penalty import Penalty
from sysid.relaxation.variable import stack

TIME_LIMIT = 20  # seconds, for EM and Ipopt


def _first_round(balanced):
    """The paper's case with no offset and no slack, which suits SCS best."""
    problem, penalty = pose([sysid.lqr_case().log], Settings(offset=False)), Penalty()
    if balanced:
        problem = Scaling.of(problem).apply(problem)
        penalty = Penalty(Penalty.balanced(problem).weight)
    return problem, penalty, stack(problem, np.eye(*problem.lower.shape), problem.filled(0.0))


def syrk_rate():
    rows, total = np.random.default_rng(0).random((512, 4096)).T, np.zeros((512, 512), order="F")
    return rows.size * 512 / fastest(dsyrk, 1.0, rows, c=total, trans=1, repeats=10)[1]


def _structured(balanced, tolerance):
    """Rounds 1 and 2, each with its seconds, its share in BLAS and its flop bound in seconds."""
    problem, penalty, centre = _first_round(balanced)
    solver, rate = StructuredSolver(problem, penalty, tolerance=tolerance), syrk_rate()
    border = problem.lower.size + problem.n
    flops = ((~problem.complete).sum() * (problem.n + 1) + border / 3) * border**2
    in_blas = []

    def clocked(function):
        def call(*args, **options):
            result, seconds = timed(function, *args, **options)
            in_blas.append(seconds)
            return result

        return call

    found = []
    for _ in range(2):
        in_blas.clear()
        with (
            mock.patch.object(symmetric, "dsyrk", clocked(symmetric.dsyrk)),
            mock.patch.object(newton, "cho_factor", clocked(newton.cho_factor)),
        ):
            result, seconds = timed(solver.solve, centre)
        found.append((centre, result, seconds, sum(in_blas), result.iterations * flops / rate))
        centre = result.Y
    return found


def one_round():
    """SCS builds and factors its problem in round 1, and starts round 2 from round 1's answer."""
    for balanced, tolerance in ((True, 1e-6), (False, 1e-6), (True, 1e-4)):
        ours, peak = in_fresh_process(_structured, balanced, tolerance)
        problem, penalty, _ = _first_round(balanced)
        began = time.process_time()
        scs = GeneralSolver(problem, penalty, backend="scs", tolerance=tolerance)
        for number, (centre, result, seconds, in_blas, bound) in enumerate(ours, start=1):
            theirs = scs.solve(centre)
            their_seconds, began = time.process_time() - began, time.process_time()
            yield {
                "penalty": "balanced" if balanced else "plain",
                "tolerance": tolerance,
                "round": number,
                "SCS s": their_seconds,
                "structured s": seconds,
                "ratio": their_seconds / seconds,
                "optima differ by": abs(theirs.objective / result.objective - 1),
                "iterations": result.iterations,
                "share in BLAS": in_blas / seconds,
                "time / flop bound": seconds / bound,
                "peak GB": peak,
            }


def _compare(cases, methods, baseline, **labels):
    """A row for each method: medians over the cases, and its time over the baseline's."""
    runs = {name: [run(case.log) for case in cases] for name, run in methods.items()}
    seconds = {name: np.median([taken for _, taken in found]) for name, found in runs.items()}
    for name, found in runs.items():
        errors = [
            sysid.model_error(model, case.truth)
            for (model, _), case in zip(found, cases, strict=True)
        ]
        yield labels | {
            "method": name,
            "median s": seconds[name],
            f"time / {baseline}": seconds[name] / seconds[baseline],
            "median error": np.median(errors),
            "worst error": max(errors),
        }


def _default(log):
    return sysid.identify(log).model


def paper_case():
    methods = {
        "sysid": lambda log: fastest(_default, log),
        "Gauss–Newton": lambda log: fastest(peers.gauss_newton, log),
        "lifted regression": lambda log: fastest(peers.lifted_regression, log, 4),
        "interpolation": lambda log: fastest(peers.interpolation, log),
        "EM": lambda log: timed(peers.em, log, TIME_LIMIT),
        "Ipopt": lambda log: timed(peers.ipopt, log, TIME_LIMIT),
    }
    yield from _compare([sysid.lqr_case(seed=seed) for seed in range(3)], methods, "Gauss–Newton")


def noisy_logs():
    methods = {
        "sysid": lambda log: timed(_default, log),
        "VARMAX": lambda log: timed(peers.varmax, log),
        "VARMAX, warm": lambda log: timed(peers.varmax, log, warm=True),
        "EM": lambda log: timed(peers.em, log, TIME_LIMIT),
        "Ipopt": lambda log: timed(peers.ipopt, log, TIME_LIMIT),
    }
    for n, m, count in ((6, 3, 5), (8, 4, 3)):
        cases = [open_loop_case(n, m, 600, seed) for seed in range(count)]
        yield from _compare(cases, methods, "sysid", states=n, systems=count)
