"""Why the residuals reject a model. Each candidate cause is fitted, and the BIC names one."""

import shlex
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sysid.data.log import Log
from sysid.estimation.search.delays import screened_delays
from sysid.estimation.search.variants import Variant, Variants
from sysid.estimation.suspects.screening import screen
from sysid.evidence.identifiability import listed
from sysid.evidence.symptoms import Symptoms, direct_in_a_loop, strained, symptoms
from sysid.likelihood.residuals import autocorrelation, coloured, rejected
from sysid.likelihood.simulation import best_simulation, readings, runs_away

_SUPPORTED = 8.0  # the fall in the BIC that names a cause, beyond what any addition needs
_FURTHER = 30  # iterations for the leading candidates, before they are judged
_ROUNDING = 0.35  # of a sensor's step; rounding alone leaves an RMS of 0.29
_ALONE = 0.9  # the share of the drift that one sensor of several must have, to be blamed for it
_COARSE = (
    "The sensors' coarse steps were taken for disturbances. The log supports rounding as the only "
    'noise: fit with noise="measurement" (--noise measurement).'
)


def explanation(variants: Variants, fitted: Variant, found: Symptoms) -> list[str]:
    """One warning, or none if neither the tests nor any cause speak clearly against the model."""
    log = variants.runs[0]
    base = variants.fit(fitted.settings, fitted, afresh=False)
    if _within_steps(variants, base, 1.0):
        simulating = variants.fit(replace(base.settings, noise="measurement"), base)
        if _within_steps(variants, simulating, _ROUNDING):
            return [] if _within_steps(variants, base, _ROUNDING) else [_COARSE]
    best = _best_supported(variants, base, found)
    if not (best or found.rejected.any()):
        return []
    if best and best.rejected:
        best = variants.continued(best, _FURTHER)
    cured = best and not best.rejected
    if not cured and (k := _faulty_sensor(variants, best or base)) is not None:
        name = log.state_names[k]
        cause = (
            f"The sensor {name!r} looks faulty: no form of model explains it, and without it the "
            "others are explained. Check it, or leave it out of states (--states) and keep its "
            f"state with hidden={base.settings.hidden + 1} (--hidden {base.settings.hidden + 1})."
        )
    elif best:
        more = " That may not be all: auto=True (--auto) tries combinations." * (not cured)
        cause = _cause(log, base, best) + more
    else:
        cause = (
            "No single cause explains that. The plant may not be linear, or an input may be "
            "missing; auto=True (--auto) tries more forms of model."
        )
    return [f"{_symptom(log, found)} {cause}"]


def fits_a_controller(direct: Variant) -> bool:
    refiner, at = direct.refiner, direct.estimate.parameters
    return direct_in_a_loop(refiner.problem, at.theta, refiner.likelihood.residuals(at))


def _within_steps(variants: Variants, variant: Variant, share: float) -> bool:
    """Whether a free simulation misses each sensor by less than that share of its least step."""
    likelihood = variant.refiner.likelihood
    system, data = likelihood.system(variant.estimate.parameters), likelihood.data
    misses = data.y - readings(system, data, best_simulation(system, data))
    sizes = np.sqrt(np.nanmean(likelihood.sensing.by_sensor(misses) ** 2, axis=0))
    steps = screen(variants.runs).resolution / variant.scaling.scale[: len(sizes)]
    return bool((sizes < share * steps).all())


def _best_supported(variants: Variants, base: Variant, found: Symptoms) -> Variant | None:
    """The first of the candidates that gain about the most."""
    gains: dict[Variant, float] = {}

    def weigh(one: Variant) -> None:
        if (gain := variants.worth(base, one)) > _SUPPORTED:
            gains[one] = gain

    for one in _candidates(variants, base, found):
        weigh(one)
        if one in gains and one.settings.baselines != base.settings.baselines and not one.rejected:
            return one
    # Drift triples the filter's states, so it is tried only if no cheaper cause explains it all.
    if found.suspicious and not base.settings.drift and all(map(_suspicious, gains)):
        weigh(variants.fit(replace(base.settings, drift=True), base))
    levelled = [one for one in gains if one.settings.baselines or one.settings.drift]
    for grown in [one for one in gains if one.settings.hidden > base.settings.hidden]:
        gain = gains.pop(grown)
        if not any(variants.mimics(grown, other) for other in levelled if other is not grown):
            gains[grown] = gain
    close = [one for one in gains if 2 * gains[one] > max(gains.values())]
    if len(close) > 1:
        finished = (variants.continued(one, _FURTHER) for one in close)
        gains = {one: variants.worth(base, one) for one in finished}
    return next((one for one in gains if gains[one] > max(gains.values()) - _SUPPORTED), None)


def _suspicious(variant: Variant) -> bool:
    refiner, estimate = variant.refiner, variant.estimate
    residuals = refiner.likelihood.residuals(estimate.parameters)
    return symptoms(refiner.problem, residuals, refiner.dynamics(estimate)).suspicious


def _candidates(variants: Variants, base: Variant, found: Symptoms) -> Iterator[Variant]:
    """The simplest first."""
    settings, problem = base.settings, base.refiner.problem

    def changed(**changes: Any) -> Variant:
        return variants.fit(replace(settings, **changes), base)

    # Over short runs a slow pole passes for baselines in every test, so they are always tried.
    if len(variants.runs) > 1 and settings.offset and not settings.baselines:
        yield changed(baselines=True)
    if not found.suspicious:
        return
    if settings.noise != "both":
        yield changed(noise="both")
    delayed = screened_delays(variants, base) if problem.m else base
    added = sum(delayed.settings.delay.values()) - sum(settings.delay.values())
    if delayed.settings.delay != settings.delay:
        yield delayed
    if problem.m and not settings.direct:
        # Under feedback a direct term would only fit the controller.
        direct = changed(direct=True)
        if not (runs_away(problem, direct.estimate.theta) or fits_a_controller(direct)):
            yield direct
    if windows := _regular_gaps(variants.runs[0], settings.average):
        yield changed(average={**settings.average, **windows})
    # One step of delay is a hidden lag whose pole is zero, and a good start for any other.
    grown, lagged = replace(settings, hidden=settings.hidden + 1), delayed if added == 1 else None
    yield variants.fit(grown, _unless_strained(base), also=_unless_strained(lagged))


def _unless_strained(start: Variant | None) -> Variant | None:
    """Entries that already rebuild a missing state would never hand it over to a hidden one."""
    if start and strained(start.refiner.problem, start.refiner.dynamics(start.estimate)):
        return None
    return start


def _regular_gaps(log: Log, stated: Collection[str]) -> dict[str, int]:
    """The spacing of each sensor that reports regularly and more rarely than another."""
    gaps = [np.diff(np.flatnonzero(column == column)) for column in log.states.T]
    usual = [int(np.median(gap)) if len(gap) else 1 for gap in gaps]
    return {
        name: spacing
        for name, gap, spacing in zip(log.state_names, gaps, usual, strict=True)
        if spacing > min(usual) and name not in stated and np.mean(gap == spacing) > 0.5
    }


def _cause(log: Log, base: Variant, best: Variant) -> str:
    old, new = base.settings, best.settings
    if new.delay != old.delay:
        steps = {name: new.delay.get(name, 0) for name in {**old.delay, **new.delay}}
        keyword = ", ".join(f"{name!r}: {count}" for name, count in steps.items())
        flags = shlex.join(word for name in steps for word in ("--delay", f"{name}={steps[name]}"))
        return f"The log supports a dead time: fit with delay={{{keyword}}} ({flags})."
    if new.average != old.average:
        flags = shlex.join(
            word for k, rows in new.average.items() for word in ("--average", f"{k}={rows}")
        )
        return (
            "The log supports samples that are means since the sample before: fit with "
            f"average={dict(new.average)} ({flags})."
        )
    if new.noise != old.noise:
        return 'The log supports noise of both kinds: fit with noise="both" (--noise both).'
    if new.direct != old.direct:
        return (
            "The log supports a direct term, as when an input acts in its own row or moves between "
            "rows: fit with direct=True (--direct)."
        )
    if new.baselines != old.baselines:
        return "The log supports an offset for each run: fit with baselines=True (--baselines)."
    if new.drift != old.drift:
        sizes = best.estimate.parameters.wander.reshape(3, -1)[1:].sum(axis=0)
        alone = bool(len(sizes) > 1 and sizes.max() > _ALONE * sizes.sum())
        blame = f" Only {log.state_names[sizes.argmax()]!r} drifts, so that sensor may be faulty."
        return f"The log supports a slow disturbance: fit with drift=True (--drift).{blame * alone}"
    return (
        f"The log supports a state that no sensor measures: fit with hidden={new.hidden} "
        f"(--hidden {new.hidden})."
    )


def _faulty_sensor(variants: Variants, best: Variant) -> int | None:
    """The sensor with the most coloured residuals, if the others pass once it is ignored."""
    refiner, at = best.refiner, best.estimate.parameters
    problem, residuals = refiner.problem, refiner.likelihood.residuals(at)
    blamed = coloured(residuals)
    if problem.sensors < 2 or not blamed.any():
        return None
    k = int(np.argmax(blamed * _colour(residuals)))
    rest = refiner.on(
        problem.blanked(
            ~problem.unknown[:, : problem.sensors] * np.eye(problem.sensors, dtype=bool)[k]
        )
    )
    refitted = rest.maximum_likelihood(best.estimate, variants.effort.iterations).parameters
    return None if rejected(rest.problem, rest.likelihood.residuals(refitted)) else k


def _colour(residuals: np.ndarray) -> np.ndarray:
    return 1e-9 + np.nansum(autocorrelation(residuals)[0] ** 2, axis=0)


def _symptom(log: Log, found: Symptoms) -> str:
    def named(names: Sequence[str], chosen: ArrayLike) -> str:
        return listed(names[k] for k in np.flatnonzero(chosen).tolist())

    faults = []
    if found.coloured.any():
        faults.append(f"of {named(log.state_names, found.coloured)} are not white")
    if found.following.any():
        sensors, inputs = found.following.any(axis=1), found.following.any(axis=0)
        faults.append(
            f"of {named(log.state_names, sensors)} follow {named(log.input_names, inputs)}"
        )
    if not faults:
        return "The model misses something, and its values may be far off."
    return f"The residuals {', and those '.join(faults)}, so the model misses something."
