"""`sysid compile`: every inner loop at once, so that no later fit waits for one.

It makes a small fit of each kind and uses it, through the public names only. So the loops are
compiled for the very types that a user's fits will give them.
"""

import io
from collections.abc import Callable
from contextlib import redirect_stderr
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from sysid import Log

_ROWS = 40


@click.command()
def command() -> None:
    """Compile the inner loops now, as when building an image.

    Otherwise each is compiled by the first fit that needs it. They are kept beside the package, or
    in the user's cache, or in NUMBA_CACHE_DIR if that is set. The folder may then be read-only.
    """
    from loky import ProcessPoolExecutor, cpu_count

    click.echo("Compiling the inner loops.", err=True)
    with ProcessPoolExecutor(min(cpu_count(), 2)) as pool:
        list(pool.map(_without_notice, [_fit_equations, _fit_matrices]))
    click.echo("The inner loops are compiled.")


def _without_notice(fit: Callable[[], None]) -> None:
    with redirect_stderr(io.StringIO()):
        fit()


def _fit_matrices() -> None:
    """A small plant and a large one take different loops."""
    import sysid

    for n in (2, 10):
        log = sysid.lqr_case(n=n, m=n, steps=201, every=2, sensor_noise=0.01).log
        _fit_and_use(log)
    # The choice of structure has loops of its own.
    sysid.identify(_lag_logs()[0], auto=True)


def _fit_equations() -> None:
    """The nonlinear fit comes first. Meanwhile the other process compiles what the rest share."""
    from sysid import Equations

    grid, uneven = _lag_logs()
    guess = {"a": 0.5, "b": 1.0}
    _fit_and_use(grid, structure=Equations("x' = b*tanh(u) - a*x", guess=guess))
    _fit_and_use(uneven)
    _fit_and_use(grid, structure=Equations("x' = b*u - a*x", guess=guess))
    _fit_and_use(grid, structure=Equations("x' = b*u(t - L) - a*x", guess=guess | {"L": 0.5}))


def _lag_logs() -> "tuple[Log, Log]":
    """One first-order lag, at equal steps and at uneven times."""
    import numpy as np

    import sysid

    rng = np.random.default_rng(0)
    u = rng.normal(scale=0.3, size=(_ROWS, 1))
    x = sysid.Model([[0.6]], [[0.8]]).simulate(u, [0]) + rng.normal(scale=0.02, size=u.shape)
    times = np.arange(_ROWS) + rng.uniform(0, 0.1, _ROWS)
    names: dict[str, Any] = {"state_names": ["x"], "input_names": ["u"]}
    return sysid.Log(x, u, **names), sysid.Log(x, u, times=times, **names)


def _fit_and_use(log: "Log", **options: Any) -> None:
    import sysid

    fit = sysid.identify(log, auto=False, feedback=False, **options)
    sysid.validate(fit, log)
    fit.simulate(log)
    fit.forecast(log.inputs[:2])
    fit.step_table()
    observer = fit.observer()
    for row in range(2):
        observer.update(log.states[row], log.inputs[row])
    observer.forecast(log.inputs[:2])
