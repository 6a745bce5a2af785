"""The moves to more or fewer hidden states. One subspace decomposition offers every order, and the
likelihood is spent on the few that matter."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from sysid.common.checks import Array
from sysid.common.policy import POLICY
from sysid.data.lags import Spans
from sysid.data.limits import MAX_STATES
from sysid.data.model import Model
from sysid.data.settings import Settings
from sysid.diagnostics.symptoms import has_cancelling_entries
from sysid.estimate.starts.subspace import Subspace
from sysid.kernel.kalman import run_smoother
from sysid.kernel.simulation import readings, run_forward
from sysid.kinds.free import Free
from sysid.model.modes import runs_away
from sysid.select.candidate import Candidate
from sysid.select.delays import with_delay
from sysid.select.pool import Pool

MOST_OUTPUT_ERROR = 6  # hidden states, up to which an order gets an output-error fit
_MOST_EQUATIONS = 40_000
_NOISE_STATES = 1  # beyond those that the response to the inputs needs
_MOST_REFILLS = 6
_LEAST_ROWS = 12  # of the longest run, for a past and a future


class Offers:
    """Models of every order, for the inputs as one candidate delays them."""

    def __init__(self, source: Candidate) -> None:
        refiner = source.refiner.on(source.plant.problem.trimmed().portion(_MOST_EQUATIONS))
        self._problem, self._scaling = refiner.problem, source.plant.scaling
        self._dt = source.plant.log.dt
        y, u = (
            _completed(replace(source, refiner=refiner)),
            self._problem.drive[:, : self._problem.m],
        )
        self._sampled = ~self._problem.unknown[:, : self._problem.sensors]
        self._subspace = Subspace(y, u, self._problem.step_in_run)
        if not self._sampled.all() and simulation_can_judge(source):
            self._refill(source)

    def _refill(self, source: Candidate) -> None:
        """Gaps that a poor model has filled dilute the response. So they are filled again by the
        decomposition's own model, for as long as that explains the samples better."""
        likelihood, rng = source.refiner.likelihood, np.random.default_rng(0)
        innovations = likelihood.filter(source.estimate.parameters).innovations
        left = np.sqrt(np.nanmean(likelihood.sensing.by_sensor(innovations) ** 2, axis=0))
        for _ in range(_MOST_REFILLS):
            y, simulated = self._subspace.y, self._subspace.simulated(self._subspace.significant)
            errors = np.sqrt(np.mean((y - simulated) ** 2, axis=0, where=self._sampled))
            if not errors.sum() < POLICY.clear_error_ratio * left.sum():
                return
            filled = np.where(self._sampled, y, simulated + errors * rng.standard_normal(y.shape))
            self._subspace, left = replace(self._subspace, y=filled), errors

    @cached_property
    def predicting(self) -> int:
        """The hidden states with which the next sample is predicted best."""
        return max(self._subspace.best_order - self._problem.sensors, 0)

    @cached_property
    def simulating(self) -> int:
        """Of those, as many as each clearly improve the free simulation."""
        sensors = self._problem.sensors
        orders = range(sensors, sensors + self.predicting + 1)
        errors = [self._subspace.simulation_error(n, self._sampled) for n in orders]
        return int(np.argmin(errors / POLICY.state_error_ratio ** np.arange(len(errors))))

    def responds_at_once(self, hidden: int) -> bool:
        return self._subspace.responds_at_once(self._problem.sensors + hidden)

    def has_feedthrough(self, hidden: int) -> bool:
        return self._subspace.has_feedthrough(self._problem.sensors + hidden)

    def model(self, settings: Settings) -> Model | None:
        """In the log's units. None if the log is too short for that order."""
        problem, sensors = self._problem, self._problem.sensors
        n = sensors + settings.hidden
        if n > self._subspace.most_states:
            return None
        A, B, D = self._subspace.measured_first(n, feedthrough=settings.direct)
        # A hidden state is to vary as much as a sensor does.
        (centre, unit), inputs = (
            self._scaling.frame(part) for part in (slice(sensors), problem.of_B)
        )
        size = np.exp(np.log(unit).mean()) / np.sqrt(problem.n)
        centre, unit = np.pad(centre, (0, settings.hidden)), np.r_[unit, [size] * settings.hidden]
        A = unit[:, None] * A / unit
        offset, B = unit * B[:, -1], unit[:, None] * B[:, :-1] / inputs.unit
        D = unit[:sensors, None] * D / inputs.unit
        centre[:sensors] -= D @ inputs.centre
        offset += centre - A @ centre - B @ inputs.centre
        return Model(A, B, offset, self._dt, D=D, hidden=settings.hidden)


def offers(pool: Pool, source: Candidate) -> Offers | None:
    """None where the log or the model has no place for them."""
    problem = source.problem
    if (
        not isinstance(source.plant, Free)
        or source.plant.varies
        or problem.structured
        or problem.duration < _LEAST_ROWS
    ):
        return None
    key = "offers", tuple(sorted(source.settings.delay.items())), source.settings.drift
    return pool.once(key, lambda: Offers(source))


def _completed(source: Candidate) -> Array:
    """The samples less their levels, with each gap drawn from what the candidate expects there
    (Durbin and Koopman, Biometrika 89, 2002). A mean would be smooth, and look like states."""
    likelihood, sensors = source.refiner.likelihood, source.problem.sensors
    system, data = likelihood.system(source.estimate.parameters), likelihood.data
    samples = data.y[:, :sensors]
    if not (np.isnan(samples).any() or len(likelihood.sensing.levels)):
        return samples

    drawn = np.zeros(data.y.shape)
    if not runs_away(source.problem, source.A):
        rng, (variances, axes) = np.random.default_rng(0), np.linalg.eigh(system.Q)
        root = axes * np.sqrt(np.maximum(variances, 0))
        disturbances = rng.standard_normal(data.fresh.shape) @ root.T
        states = run_forward(system.A, disturbances, data.fresh, 0 * disturbances)
        states[:, likelihood.sensing.levels] = 0
        drawn = states @ system.C.T + np.sqrt(system.R) * rng.standard_normal(data.y.shape)
    smoothed = run_smoother(system, data._replace(y=data.y - drawn)).states
    expected = (readings(system, data, smoothed) + drawn)[:, :sensors]
    levels = smoothed[:, likelihood.sensing.levels] if len(likelihood.sensing.levels) else 0
    return np.nan_to_num(np.where(np.isnan(samples), expected, samples) - levels)


def grow(pool: Pool, best: Candidate, *, may_add_feedthrough: bool) -> Iterator[Candidate]:
    """To the order that the decomposition asks for, or else by one state. Half of an oscillating
    pair may be of no use, so two are tried too."""
    hidden, most = best.settings.hidden, _most_hidden(best)
    has_ladder = best.settings.process_covariance == "auto" and not best.problem.structured
    by_simulation = has_ladder and simulation_can_judge(best) and not best.refiner.large

    offered = offers(pool, best)
    if offered:
        wanted = min(offered.simulating if by_simulation else offered.predicting, most)
        far = wanted > max(hidden + 2, MOST_OUTPUT_ERROR if by_simulation else 0)
        # Where many states may imitate a delay, the first comes alone and lets the delays compete.
        if far and (hidden or offered.responds_at_once(wanted)):
            settings = replace(best.settings, hidden=wanted)
            if may_add_feedthrough and not settings.law:
                settings = replace(settings, direct=offered.has_feedthrough(wanted))
            yield pool.challenger(best, settings, start=offered.model(settings))
    if hidden and best.refiner.large:
        return

    latest = best
    for more in range(hidden + 1, min(hidden + 2, most) + 1):
        near = [start_for_more_states(latest)]
        worth_a_fit = more == hidden + 1 or best.symptoms.suspicious
        if by_simulation:
            if more > MOST_OUTPUT_ERROR:
                return
            # These fits are cheap, and find a resonance that disturbances would cover for.
            ladder = output_error_ladder(pool, best, best.settings, range(more + 1))
            needed = _states_for_the_inputs(ladder)
            worth_a_fit = needed == more or (worth_a_fit and more <= max(needed, 1) + _NOISE_STATES)
            near.append(ladder[-1])
        if worth_a_fit:
            latest = at_order(pool, best, more, *near)
            yield latest


def shrink(spans: Spans, pool: Pool, best: Candidate) -> Iterator[Candidate]:
    """One hidden state fewer, perhaps for one more step of a delay that it imitated. A large model
    keeps the order that it was offered."""
    if best.refiner.large:
        return
    fewer = replace(best.settings, hidden=best.settings.hidden - 1)
    yield at_order(pool, best, fewer.hidden, best)
    for name, steps in best.settings.delay.items():
        span = spans.get(name)
        if name in spans and not (span and steps >= span[1]):
            yield pool.challenger(best, with_delay(fewer, name, steps + 1), best)


def at_order(pool: Pool, best: Candidate, hidden: int, *near: Candidate | None) -> Candidate:
    settings, offered = replace(best.settings, hidden=hidden), offers(pool, best)
    start = offered.model(settings) if offered and hidden else None
    return pool.challenger(best, settings, *near, start=start)


def output_error_ladder(
    pool: Pool, source: Candidate, settings: Settings, orders: Iterable[int]
) -> list[Candidate]:
    """The output-error fit with each of these numbers of hidden states, and no drift. Each starts
    from the one before, and from the source's decomposition."""
    offered = offers(pool, source)
    fits: list[Candidate] = []
    for hidden in orders:
        structure = replace(settings, hidden=hidden, noise="measurement", drift=False)
        start = offered.model(structure) if offered and hidden else None
        near = [source] if hidden == source.settings.hidden else []
        fits.append(pool.fit(structure, *near, *fits[-1:], start=start))
    return fits


def _states_for_the_inputs(ladder: Sequence[Candidate]) -> int:
    """As many as each clearly improve the simulation. More would only colour the noise."""
    # In an output-error fit, a ratio of errors is so many nats a sample.
    price = -np.log(POLICY.state_error_ratio) * ladder[0].problem.equations
    return int(np.argmin([fit.value + price * k for k, fit in enumerate(ladder)]))


def _most_hidden(best: Candidate) -> int:
    """That leave enough equations for each unknown."""
    problem = best.problem
    spare = problem.equations / POLICY.equations_per_unknown - best.unknowns
    affordable = best.settings.hidden + int(spare // (2 * problem.sensors + problem.m))
    return min(affordable, MAX_STATES - problem.sensors)


def simulation_can_judge(candidate: Candidate) -> bool:
    """It cannot with no inputs, under feedback, or for an unstable plant."""
    problem = candidate.problem
    return bool(problem.m and not candidate.settings.law and not runs_away(problem, candidate.A))


def start_for_more_states(candidate: Candidate) -> Candidate | None:
    """The candidate, unless its entries already rebuild a missing state. They would never hand it
    over to a hidden one."""
    if not candidate.settings.hidden and has_cancelling_entries(candidate.problem, candidate.A):
        return None
    return candidate
