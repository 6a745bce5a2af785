"""Other solvers, on one thread. Their clocks start once their models are built.

Each takes a problem in a vector and a time limit. It returns the (seconds, x) that it found, when
it ended, and its lower bound.
"""

import math
import time

import numpy as np

from sysid.qcqp.derivatives import symmetric
from sysid.qcqp.scaling import box_centre


def functions(problem):
    """(A, b, c) of xᵀAx + b·x + c, the objective first."""
    for k, c in enumerate(problem._constant):
        A = symmetric(problem, problem._quadratic[[k]].toarray().ravel())
        yield A, problem._linear[[k]].toarray().ravel(), c


def ipopt(problem, seconds, *, restarts=False):
    """With exact derivatives, from the box's centre; with `restarts`, then from random points."""
    import casadi

    n = problem.shape[0]
    x, multipliers = casadi.MX.sym("x", n), casadi.MX.sym("multipliers", len(problem._constant))
    As, bs, cs = zip(*functions(problem), strict=True)
    flat = casadi.DM(np.array([A.toarray().ravel() for A in As]))
    products = casadi.reshape(casadi.DM(np.vstack([A.toarray() for A in As])) @ x, n, len(As)).T
    b = casadi.DM(np.array(bs))
    q, jacobian = (products + b) @ x + casadi.DM(cs), 2 * products + b
    # Derivatives as matrix products, so that Ipopt's time is not spent in CasADi.
    hessian = casadi.Function("h", [multipliers], [2 * casadi.reshape(flat.T @ multipliers, n, n)])
    p, weight, tau = casadi.MX.sym("p", 0), casadi.MX.sym("w"), casadi.MX.sym("tau", len(As) - 1)
    lagrangian = casadi.triu(hessian(casadi.vertcat(weight, tau)))
    options = {
        "jac_g": casadi.Function("jac_g", [x, p], [q[1:], jacobian[1:, :]]),
        "hess_lag": casadi.Function("hess_lag", [x, p, weight, tau], [lagrangian]),
        "print_time": False,
        "ipopt": {"print_level": 0, "sb": "yes", "max_wall_time": seconds, "bound_relax_factor": 0},
    }
    solver = casadi.nlpsol("ipopt", "ipopt", {"x": x, "f": q[0], "g": q[1:]}, options)
    limits = {
        "lbx": problem.lower,
        "ubx": problem.upper,
        "lbg": np.where(problem._equality, 0, -np.inf),
        "ubg": 0,
    }
    rng, start, found = np.random.default_rng(0), box_centre(problem).ravel(), []
    began = time.perf_counter()
    while not found or (restarts and found[-1][0] < seconds):
        point = solver(x0=start, **limits)["x"].full().ravel()
        found.append((time.perf_counter() - began, point))
        start = rng.uniform(problem.lower, np.minimum(problem.upper, problem.lower + 1))
    return found, found[-1][0], -math.inf


def scip(problem, seconds):
    import pyscipopt

    model = pyscipopt.Model()
    model.hideOutput()
    model.setParam("limits/time", seconds)
    x = [
        model.addVar(lb=low, ub=high if high < math.inf else None)
        for low, high in zip(problem.lower, problem.upper, strict=True)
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
    for each, equality in zip(q[1:], problem._equality, strict=True):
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
        x = model.addMVar(problem.shape[0], lb=problem.lower, ub=problem.upper)
        q = [(x @ A @ x if A.nnz else 0) + b @ x + c for A, b, c in functions(problem)]
        model.setObjective(q[0])
        for each, equality in zip(q[1:], problem._equality, strict=True):
            model.addConstr(each == 0 if equality else each <= 0)
        model.optimize(keep)
        if model.SolCount:
            found.append((model.Runtime, x.X))
        return found, model.Runtime, model.ObjBound if model.ObjBound > -1e99 else -math.inf
