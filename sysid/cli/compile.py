"""`sysid compile`: every inner loop at once, so that no later fit waits for one."""

import io
from collections.abc import Callable
from contextlib import redirect_stderr

import click


@click.command()
def command() -> None:
    """Compile the inner loops now, as when building an image.

    Otherwise each is compiled by the first fit that needs it. They are kept beside the package, or
    in the user's cache, or in NUMBA_CACHE_DIR if that is set.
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
        sysid.validate(sysid.identify(log, feedback=False), log)


def _fit_equations() -> None:
    import numpy as np

    import sysid
    from sysid.data.settings import Settings
    from sysid.estimate.refiner import Refiner
    from sysid.kinds.varying_equations import VaryingEquations as Nonlinear

    log, equations = sysid.Log(np.arange(1.0, 5.0)), sysid.Equations("x1' = k*x1^2")
    plant = Nonlinear.of([log], Nonlinear.implied(log, Settings(equations=equations)))
    refiner = Refiner(plant.problem, plant)
    refiner.dynamics(refiner.started("guess", np.zeros(len(plant.lower)), (1.0, 1.0)))
