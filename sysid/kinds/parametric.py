"""A kind of model whose matrices are any smooth function of a few named parameters."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import ClassVar, Self

import numpy as np

from sysid.common.checks import Array, Mask
from sysid.common.differences import jacobian_of
from sysid.common.errors import InputError
from sysid.common.pace import go_on
from sysid.common.policy import ONE_ERROR, POLICY
from sysid.common.threads import side_by_side
from sysid.data.log import Log
from sysid.data.model import Model
from sysid.data.parts import Estimates
from sysid.data.settings import Settings
from sysid.data.warning import FitWarning
from sysid.diagnostics.identifiability import Verdict
from sysid.diagnostics.parameters import ambiguous, bounded, undetermined
from sysid.estimate.multistart import Multistart
from sysid.estimate.refiner import Estimate, Refiner
from sysid.estimate.starts.free_model_test import against_free_model
from sysid.estimate.starts.scatter import Scatter, typical_rate
from sysid.kernel.system import System
from sysid.kinds.kind import Kind, SearchLog, SearchOptions, Solution
from sysid.model.parameter_table import SINH, ParameterTable
from sysid.model.parameters import Parameters
from sysid.model.plant import initial_variance, widened
from sysid.posing.posing import state_names
from sysid.posing.problem import Problem
from sysid.posing.rows import delays
from sysid.posing.scaling import Scaling
from sysid.uncertainty.covariance import Uncertainty
from sysid.uncertainty.intervals import two_sided
from sysid.uncertainty.parameters import derived_statistics, statistics

_AFTER_A_SWAP = 30  # iterations
_FINALISTS, _APART = 3, 0.5  # the most, and how far their θ lie from each other
_UNSEEN = 10  # times a measured state's prior variance, since a hidden one's unit is a guess
_LEAST_UNIT = 1e-6  # of the old one, for a hidden state that never moves
_RIDGE = 1e-13  # leaves at zero a level that nothing fixes


class Parametric(Kind):
    """A subclass gives `guess` and `matrices`. Its methods take stacks of points too."""

    refused: ClassVar[Mapping[str, str]] = {
        "hidden": "A state that the log lacks is hidden.",
        "direct": 'Write the input into a sensor\'s equation, or give hold="linear" (--hold).',
        "start": "Give the parameters a guess (--guess).",
        "refine": "The rounds of (57) have no place for their parameters.",
        "stable": "Bound the parameters (--bounds).",
    }
    guess: Mapping[str, float]  # values to try first, which by default name and size the parameters
    discrete = True  # or else `matrices` are rates, and `stepped` must take a step
    rounds = 3  # of scattering
    descents = 4  # from each round
    at_a_time = 2  # of those, in a batch

    def __init__(
        self, runs: Sequence[Log], settings: Settings, problem: Problem, scaling: Scaling
    ) -> None:
        super().__init__(runs, settings, problem, scaling)
        sizes = self.natural({})(typical_rate(problem))
        self.table = self.table_for(sizes[: len(self.names)])
        self.lower, self.upper = self.table.limits()
        self.units = sizes[len(self.names) :]
        first, read = initial_variance(problem), self.read
        self.prior = np.full(len(self.units), _UNSEEN * first.max())
        self.units[: len(read)], self.prior[: len(read)] = scaling.scale[read], first[read]
        # Of the states. Until it is known, the steady state stands in.
        self.centre = scaling.centre[read] if len(read) == len(self.units) else None

    @classmethod
    def implied(cls, log: Log, settings: Settings) -> Settings:
        """The scaled problem always has a column of ones, which carries the channels' means."""
        return replace(settings, offset=True)

    # How it becomes matrices.

    @abstractmethod
    def matrices(self, values: Array) -> Array:
        """[[A B offset], [C D sensor_offset]] in the user's units, for each row of values."""

    @property
    def names(self) -> Sequence[str]:
        return list(self.guess)

    @property
    def state_names(self) -> Sequence[str]:
        return state_names(self.log, self.problem.hidden)

    @property
    def read(self) -> list[int]:
        """The sensors that read its leading states as they are."""
        return list(range(self.problem.sensors))

    def natural(self, known: Mapping[str, float]) -> Callable[[float], Array]:
        """As `Scatter` describes."""
        sizes = [abs(value) or 1.0 for value in self.guess.values()]
        return lambda rate: np.append(sizes, self.scaling.scale[: self.problem.n])

    def table_for(self, sizes: Array) -> ParameterTable:
        unbounded, transform = np.full(len(sizes), np.inf), np.full(len(sizes), SINH)
        table = ParameterTable.linear(-unbounded, unbounded, sizes=sizes, transform=transform)
        return replace(table, names=self.names)

    def stepped(self, written: Array, Q: Array, R: Array) -> tuple[System, Array]:
        """The system over one step. Its state is the plant's less the second matrix times u."""
        n = len(self.units)
        A, B, C, D = (written[..., i, j] for i in np.s_[:n, n:] for j in np.s_[:n, n:])
        return System(A, B, C, D, Q, R, self.prior), np.zeros(B.shape)

    def system(self, theta: Array, Q: Array, R: Array) -> System:
        return self.stepped(self._centred(theta)[0], Q, R)[0]

    def systems(self, thetas: Array, Qs: Array, Rs: Array) -> System:
        return self.system(thetas, Qs, Rs)._replace(prior=np.tile(self.prior, (len(Qs), 1)))

    def useless(self, theta: Array) -> Array:
        table = self.table
        own_size = np.maximum(np.abs(table.values(theta)), np.abs(table.sizes))
        in_theta = np.where(table.scales, 1, own_size / np.abs(table.slopes(theta)))
        return POLICY.undetermined_relative_stderr * in_theta

    def _entry_units(self) -> Array:
        """Of [[A B offset], [C D sensor_offset]] over one step."""
        scale, sensors = self.scaling.scale, self.problem.sensors
        rows = np.append(self.units, scale[:sensors])
        return rows[:, None] / np.append(self.units, scale[self.scaling.n :])

    def _written(self, theta: Array) -> Array:
        """`matrices` scaled, for a step of 1, but not centred."""
        written = self.matrices(self.table.values(theta)) / self._entry_units()
        written[..., : len(self.units), :] *= 1 if self.discrete else self.log.dt
        return written

    def _centred(self, theta: Array) -> tuple[Array, Array]:
        """`_written` for deviations from the means, and the states' own level."""
        n, written = len(self.units), self._written(theta)
        levels = self.scaling.centre / self.scaling.scale
        constant = written[..., -1] + written[..., n:-1] @ levels[self.scaling.n : -1]
        constant[..., n:] -= levels[: self.problem.sensors]
        change = written[..., :n] - self.discrete * np.eye(written.shape[-2], n)
        centre = _steady(change, constant) if self.centre is None else self.centre / self.units
        written[..., -1] = constant + (change @ centre[..., None])[..., 0]
        return written, centre

    # Where it starts.

    def starts(self, multistart: Multistart, options: SearchOptions) -> Iterator[list[Estimate]]:
        scatter = self.scatter(multistart.refiner)
        if options.near:
            yield self.batch(multistart.refiner, [], options)
        if options.afresh or not options.near:
            rounds = self.rounds if multistart.effort.thorough or not options.near else 1
            for batch in filter(None, self._scattered(multistart, scatter, rounds)):
                yield side_by_side(partial(self.warmed, scatter), batch)
                out_of_time = np.isfinite(multistart.optima[0].value) and not go_on()
                if out_of_time or self._settled(multistart, options.search_log):
                    break
        if not (multistart.optima and np.isfinite(multistart.optima[0].value)):
            raise self.overflow(self._written(scatter.guessed("search", {}).theta))

        # The rates of hidden states can often change places, and then may fit as well or better.
        if options.afresh and multistart.effort.thorough and self._has_hidden_states and go_on():
            swaps = scatter.swapped(multistart.optima[0], self.log.dt, nonlinear=self.nonlinear)
            if swaps:
                yield side_by_side(partial(self._after_a_swap, scatter), swaps)

    @property
    def _has_hidden_states(self) -> bool:
        return len(self.units) > len(self.read)

    def _scattered(
        self, multistart: Multistart, scatter: Scatter, rounds: int
    ) -> Iterator[list[Estimate]]:
        """The guess, and then rounds of random starts until most of them agree."""
        if self.guess:
            yield [scatter.guessed("guess", self.guess)]
        rng = np.random.default_rng(0)
        for attempt in range(rounds):
            signed = attempt % 2 == 1
            # In discrete time, rates change nothing.
            starts = scatter.scattered(rng, signed=signed, shaken=signed or self.discrete)
            for first in range(0, self.descents, self.at_a_time):
                yield starts[first : first + self.at_a_time]
            descended = sum(optimum.agreeing_starts for optimum in multistart.optima)
            if attempt > 0 and 2 * multistart.agreeing_starts > descended:
                return

    def _after_a_swap(self, scatter: Scatter, swap: Estimate) -> Estimate:
        """Its gains are still wrong, so as it is it would be the first to be dropped."""
        warm = self.warmed(scatter, swap)
        return scatter.refiner.maximum_likelihood(warm, _AFTER_A_SWAP, rough=True)

    def scatter(self, refiner: Refiner) -> Scatter:
        given, parts = np.full(len(self.names), np.nan), self.table.role
        noise = self.settings.noise
        return Scatter(
            refiner, self.names, self.table, self.units, self.natural, noise, given, parts
        )

    def warmed(self, scatter: Scatter, start: Estimate) -> Estimate:
        """A start, made ready to be compared. In discrete time a sign is anyone's guess."""
        return start if self.discrete else scatter.keeping_signs(start)

    def _settled(self, multistart: Multistart, search_log: SearchLog) -> bool:
        """Enough descents agree, and neither the residuals nor the free model object."""
        best = multistart.optima[0]
        search_log.contradicted = False
        if np.isfinite(best.value) and self.reproduces(multistart.refiner, best):
            return True
        # Many starts lead to where a term has vanished, so their agreement there means less. With
        # every state measured the free model has one optimum, and so vouches for the first.
        needed = 2 if self._has_hidden_states else 1
        if (np.abs(self.table.astray(best.theta)) > POLICY.far_parameter).any():
            needed = self.descents
        search_log.contradicted = (
            multistart.agreeing_starts < needed
            or multistart.rejected
            or against_free_model(multistart.refiner, best).clearly_better
        )
        return not search_log.contradicted

    def overflow(self, written: Array) -> InputError:
        return InputError(
            "The equations overflow on this log for every value that was tried. Check their "
            "numbers against the unit of dt, and their signs, or give a guess (--guess)."
        )

    def adapted(self, other: Self, theta: Array) -> list[Array]:
        return [self.table.theta(other.table.values(theta))]

    def links(self, theta: Array) -> Mask:
        table = self.table
        allowed = (table.least <= 0) & (table.most >= 0) & ~table.scales
        return self.free & allowed & ~self.table.incidental

    def penalty(self, problem: Problem, estimate: Estimate) -> float:
        """A hidden state can change sign along with some parameters, which few would expect.
        And rates that only change places must not oust a guess, or in a linear plant anything."""
        flipped = (estimate.theta < 0) & ~self.table.scales & ~self.table.offsets
        flipped &= ~self.table.incidental
        penalty = ONE_ERROR / 2 * int(flipped.sum())
        if estimate.start == "swap" and (self.guess or not self.nonlinear):
            penalty += POLICY.interval_nats
        return penalty

    def finalists(self, multistart: Multistart) -> tuple[Refiner, list[Estimate]]:
        """Only in their own units do optima compare fairly: a prior that is too wide for a hidden
        state favours whichever hides it best."""
        effort = multistart.effort
        worst = multistart.optima[0].value + POLICY.profile_sigmas**2 / 2 + POLICY.interval_nats
        distinct: list[Estimate] = []
        for optimum in multistart.optima:
            distances = [np.abs(optimum.theta - kept.theta).max(initial=0) for kept in distinct]
            if optimum.value < worst and min(distances, default=np.inf) > _APART:
                distinct.append(optimum)
        distinct = distinct[: _FINALISTS if effort.thorough else 1]

        # Over several runs that prior can lead a descent far from a guess that was right.
        misleading = self.problem.first.sum() > 1 and self._has_hidden_states and not self.varies
        if self.guess and misleading and effort.thorough:
            guessed = self.scatter(multistart.refiner).guessed("guess", self.guess)
            if np.isfinite(guessed.value):
                noises_alone = multistart.refiner.within(guessed.theta, guessed.theta)
                distinct.append(noises_alone.maximum_likelihood(guessed, rough=True))

        def finished(optimum: Estimate) -> tuple[Refiner, Estimate]:
            own, at = self._in_own_units(multistart.refiner, optimum.parameters)
            refiner = Refiner(multistart.refiner.problem, own)
            start = refiner.unrefined(optimum.start, at)
            return refiner, refiner.maximum_likelihood(start, effort.iterations, rough=effort.rough)

        finals = side_by_side(finished, distinct)
        finals.sort(key=lambda final: final[1].value + self.penalty(self.problem, final[1]))
        return finals[0][0], [optimum for _, optimum in finals]

    def _in_own_units(self, refiner: Refiner, at: Parameters) -> tuple[Self, Parameters]:
        """The same model, with each hidden state centred and scaled as it has turned out to be, so
        that the prior on its first value is as wide as a measured state's."""
        likelihood, problem, n = refiner.likelihood, refiner.problem, len(self.units)
        smoothed = likelihood.smooth(at, np.eye(n, likelihood.data.fresh.shape[1]))
        states = self._states(at, smoothed.states[:, :n], problem.drive)
        unsure = np.median(smoothed.variances, axis=0) + _LEAST_UNIT**2
        spread = np.sqrt(problem.n * (states.var(axis=0) + unsure * self.units**2))
        own = copy(self)
        own.units = np.where(np.arange(n) < len(self.read), self.units, spread)
        own.centre = states.mean(axis=0)
        first = (states[problem.first] - own.centre) / own.units
        own.prior = widened(np.maximum(np.mean(first**2, axis=0), 1 / problem.n), len(first))
        usable = np.isfinite(own.prior).all()
        return (own, at.in_units(self.units / own.units)) if usable else (self, at)

    # How it reports.

    def objections(
        self, refiner: Refiner, estimate: Estimate, search_log: SearchLog
    ) -> list[FitWarning]:
        if not (
            search_log.contradicted
            and (free := against_free_model(refiner, estimate)).clearly_better
        ):
            return []
        text = (
            "The free model explains the log clearly better than the equations do: its "
            f"log-likelihood is {free.gain:.1f} higher, where chance would give about "
            f"{free.extra / 2:.1f}. {self.suspects}."
        )
        return [FitWarning("free_model_better", text)]

    def verdict(
        self, problem: Problem, optima: Sequence[Estimate], errors: Uncertainty, *, optimal: bool
    ) -> Verdict:
        faults = undetermined(self.names, errors)
        ambiguities = []
        if not faults:
            ambiguities = ambiguous(self.names, self.table, optima, errors, ~self.table.incidental)
        return Verdict(faults, ambiguities, bounded(self.names, self.table, optima[0].theta))

    def model(self, solution: Solution) -> tuple[Model, Array]:
        theta, errors = solution.theta, solution.errors

        def joint(thetas: Array) -> Array:
            A, B, C, D, *_ = self._noiseless(thetas)
            return np.block([[A, B], [C, D]]) * self._entry_units()

        if errors.flat.size:  # what only changes a hidden state's unit leaves the responses known
            errors = errors.visible_in(jacobian_of(self._responses, theta))
        matrix, n = joint(theta), len(self.units)
        matrix[n:, -1] += solution.level * self.scaling.scale[: self.problem.sensors]
        matrix[[n + k for k in self.read], range(len(self.read))] = 1  # scaling can move a last bit
        model = Model.of_joint(
            matrix,
            self.log.dt,
            delay=delays(self.settings, self.log.input_names),
            hidden=n - len(self.read),
            state_names=self.state_names,
            input_names=self.log.input_names,
            sensor_names=self.log.state_names,
        )
        return model, errors.carried(jacobian_of(joint, theta))

    def users_states(self, at: Parameters, states: Array, level: Array) -> Array:
        return self._states(at, states, self.problem.drive)

    def derived(self, thetas: Array) -> tuple[list[str], Array]:
        """The names of quantities that follow from its parameters, and their values."""
        return [], thetas[:, :0]

    def estimates(self, optima: Sequence[Estimate], errors: Uncertainty, spare: int) -> Estimates:
        def derived(thetas: Array) -> Array:
            return self.derived(thetas)[1]

        theta, named, local = optima[0].theta, ~self.table.incidental, errors.unwidened()
        quantile, of_derived = two_sided(POLICY.confidence, spare), jacobian_of(derived, theta)
        return Estimates(
            names=tuple(compress(self.names, named)),
            table=statistics(self.table, optima, errors, quantile)[named],
            covariance=local.carried(np.diag(self.table.slopes(theta))[named]),
            derived_names=tuple(self.derived(theta[None])[0]),
            derived=derived_statistics(derived, of_derived, self.table, optima, local, quantile),
        )

    def _states(self, at: Parameters, states: Array, drive: Array) -> Array:
        written, centre = self._centred(at.theta)
        return self.units * (centre + states + drive @ self.stepped(written, at.Q, at.r)[1].T)

    def _noiseless(self, thetas: Array) -> System:
        return self.stepped(self._written(thetas), np.zeros((len(self.units),) * 2), np.empty(0))[0]

    def _responses(self, thetas: Array) -> Array:
        """Markov's parameters and the poles' power sums, which no choice of basis changes."""
        A, B, C, D, *_ = self._noiseless(thetas)
        powers = [np.linalg.matrix_power(A, k) for k in range(2 * len(self.units))]
        parts = [D, *(C @ power @ B for power in powers), *map(np.linalg.trace, powers)]
        return np.hstack([part.reshape(len(thetas), -1) for part in parts])


def _steady(change: Array, constant: Array) -> Array:
    """The states that come nearest to standing still and to giving the mean readings."""
    weights = 1 / (1 + np.sum(change**2, axis=-1, keepdims=True))  # or a fast state would rule
    weighted = np.nan_to_num(weights * change).mT
    gram = weighted @ change + _RIDGE * np.eye(change.shape[-1])
    return -np.linalg.solve(gram, weighted @ constant[..., None])[..., 0]
