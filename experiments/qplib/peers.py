"""Other solvers, on one thread. Their clocks start once their models are built.

Each takes a problem in a vector and a time limit. It returns the (seconds, x) that it found, when
it ended, and its lower bound. Gurobi's seconds are wall clock, and the others' are CPU time.
"""

import math
import time

import numpy as np

from sysid.qcqp.derivatives import symmetric
from sysid.qcqp.scaling import box_centre, nearest_origin


def functions(problem):
    """(A, b, c) of xᵀAx + b·x + c, the objective first, and without x² = x."""
    for k, c in enumerate(problem._constant[: len(problem._constant) - problem._binary.sum()]):
        A = symmetric(problem, problem._quadratic[[k]].toarray().ravel())
        yield A, problem._linear[[k]].toarray().ravel(), c


def ipopt(problem, seconds, *, restarts=False):
    """With exact derivatives, from the box's centre; with `restarts`, then from random points.

    It refuses more equalities than variables, so there it minimises the sum of their squares.
    """
    import casadi

    from experiments.qplib.casadi_model import casadi_model

    problem = problem._flat
    nlp, derivatives = casadi_model(problem)
    limits = {"lbx": problem.lower, "ubx": problem.upper}
    settings = {"print_level": 0, "sb": "yes", "max_cpu_time": seconds, "bound_relax_factor": 0}
    if problem._equality.sum() > (problem.lower < problem.upper).sum():
        nlp, derivatives = {"x": nlp["x"], "f": casadi.sumsqr(nlp["g"])}, {"expand": True}
        settings["tol"] = 1e-12
    else:
        limits |= {"lbg": np.where(problem._equality, 0, -np.inf), "ubg": 0}
    solver = casadi.nlpsol(
        "peer", "ipopt", nlp, derivatives | {"print_time": False, "ipopt": settings}
    )
    rng, start, found = np.random.default_rng(0), box_centre(problem).ravel(), []
    near = np.clip(np.add([[-1], [1]], nearest_origin(problem).T), problem.lower, problem.upper)
    boxed = np.isfinite(problem.upper - problem.lower)
    whole = np.where(boxed, [problem.lower, problem.upper], near)
    began = time.process_time()
    while not found or (restarts and found[-1][0] < seconds):
        point = solver(x0=start, **limits)["x"].full().ravel()
        found.append((time.process_time() - began, point))
        if not problem._has_objective and problem.violation(point) <= 1e-6:
            break
        start = rng.uniform(*(whole if len(found) % 2 else near))
    return found, found[-1][0], -math.inf


def scip(problem, seconds):
    import pyscipopt

    model = pyscipopt.Model()
    model.hideOutput()
    model.setParam("limits/time", seconds)
    model.setParam("timing/clocktype", 1)  # CPU time
    x = [
        model.addVar(lb=low, ub=high, vtype="B" if binary else "C")
        for low, high, binary in zip(problem.lower, problem.upper, problem._binary, strict=True)
    ]
    q = []
    for A, b, c in functions(problem):
        terms = A.tocoo()
        squares = (v * x[i] * x[j] for i, j, v in zip(*terms.coords, terms.data, strict=True))
        slopes = (b[i] * x[i] for i in np.flatnonzero(b))
        q.append(pyscipopt.quicksum(squares) + pyscipopt.quicksum(slopes) + c)
    level = model.addVar(lb=None)  # SCIP's objective must be linear
    model.addCons(q[0] <= level)
    model.setObjective(level)
    for each, equality in zip(q[1:], problem._equality, strict=False):
        model.addCons(each == 0 if equality else each <= 0)
    model.optimize()
    found = [(model.getSolTime(s), np.array([s[v] for v in x])) for s in model.getSols()]
    bound = model.getDualbound()
    return (
        sorted(found, key=lambda f: f[0]),
        model.getSolvingTime(),
        bound if bound > -1e19 else -math.inf,
    )


def gurobi(problem, seconds):
    import gurobipy

    found = []

    def keep(model, where):
        if where == gurobipy.GRB.Callback.MIPSOL:
            found.append((model.cbGet(gurobipy.GRB.Callback.RUNTIME), model.cbGetSolution(x)))

    settings = {"OutputFlag": 0, "Threads": 1, "TimeLimit": seconds, "NonConvex": 2}
    with gurobipy.Env(params=settings) as env, gurobipy.Model(env=env) as model:
        x = model.addMVar(
            problem.shape[0],
            lb=problem.lower,
            ub=problem.upper,
            vtype=np.where(problem._binary, "B", "C"),
        )
        q = [(x @ A @ x if A.nnz else 0) + b @ x + c for A, b, c in functions(problem)]
        model.setObjective(q[0])
        for each, equality in zip(q[1:], problem._equality, strict=False):
            model.addConstr(each == 0 if equality else each <= 0)
        model.optimize(keep)
        if model.SolCount:
            found.append((model.Runtime, x.X))
        return found, model.Runtime, model.ObjBound if model.ObjBound > -1e99 else -math.inf
