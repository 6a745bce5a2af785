"""Equations on a tape, and from there as the filter's `OdeModel` or a `LinearModel`."""

from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from sysid.common.checks import Array, Index, Mask
from sysid.data.equations.binding import Binding
from sysid.data.equations.equations import HOLDS
from sysid.data.equations.tree import Call, Late, Node, Power, Product, Sum, literal
from sysid.kernel import tape as operations
from sysid.kernel.integrator import BEFORE, BEGUN, CLOCK, COLUMN, HOLD, LAG, VALUE
from sysid.kernel.system import (
    FIRST_ORDER,
    IMPULSE,
    SAME_TIME,
    ZERO_ORDER,
    LinearModel,
    OdeModel,
    System,
    Timeline,
)
from sysid.kernel.tape import (
    ABS,
    MAX,
    ONE,
    OVER,
    POWER,
    SHARE,
    SIGN,
    SQRT,
    TANH,
    ZERO,
    Tape,
    evaluate_each,
)
from sysid.posing.scaling import Frames

_SLIVER = 1e-3  # of a state's unit
_MULTIPLIED = 8  # the highest whole power that is written out
# A step errs by about its correction to the power of 5/3, which may be this share of the noise.
_ERROR, _LEAST_NOISE = 1e-4, 1e-7
FINEST_TOLERANCE = (_ERROR * _LEAST_NOISE) ** (3 / 5)


class Expansion(NamedTuple):
    """The rates and then the computed readings near a point: constant + by_states·z + by_paths·v.
    Each has the leading axes of the values that it was taken for."""

    constant: Array
    by_states: Array
    by_paths: Array
    lags: Array
    registers: Array


class Program:
    """The equations in scaled units, with time in steps. Each run gives it a row of values, as
    `layout.py` describes; an input's value before the run is NaN if it is the run's first.

    `guessed` inputs have a state for their error. With `smooth`, the sign of a state has no jump.
    """

    def __init__(
        self,
        binding: Binding,
        frames: Frames,
        guessed: Sequence[int],
        delays: Index,
        *,
        smooth: bool = True,
    ) -> None:
        self._binding, self._frames, self._delays, self._smooth = binding, frames, delays, smooth
        self._tape = tape = Tape()
        n, count = len(binding.states), len(binding.parameters)
        assert [tape.variable(), tape.variable()] == [CLOCK, BEGUN]
        self._z = [tape.variable() for _ in range(n + len(guessed))]
        self._values = [tape.variable() for _ in range(count + n + len(delays))]
        self._errors = dict(zip(guessed, self._z[n:], strict=True))
        self._path_registers: dict[tuple[int, int, int, int], int] = {}
        self._roots: list[tuple[int, int]] = []  # what moves under a root, and the exponent
        self._dt = tape.number(binding.log.dt)
        self._link(*self._record())

    # What it gives.

    def system(
        self, values: Array, known_initial: Mask, timeline: Timeline, Q: Array, R: Array
    ) -> LinearModel | OdeModel:
        """A nonlinear plant is integrated as finely as these noises ask."""
        if self._binding.time_invariant_linear:
            return self._linear_model(values, known_initial, timeline)
        noise = np.sqrt((Q.trace() + R.sum()) / len(Q))
        tolerance = max((_ERROR * noise) ** (3 / 5), FINEST_TOLERANCE)
        return self.ode_model(values, known_initial, timeline)._replace(tolerance=tolerance)

    def ode_model(self, values: Array, known_initial: Mask, timeline: Timeline) -> OdeModel:
        return OdeModel(
            code=self._code,
            sections=self._sections,
            outputs_at=self._outputs_at,
            paths=self.paths,
            impulse_gains=self._path_gains,
            initial=self._initial,
            known_initial=known_initial,
            discrete=self._binding.discrete,
            timeline=timeline,
            registers=self._registers(values),
        )

    def expanded(self, values: Array, z: Array | float, v: Array, time: float = 0.0) -> Expansion:
        """About these states, delayed inputs and time."""
        registers = self._registers(values)
        registers[..., self._z], registers[..., self.paths[:, VALUE]] = z, v
        registers[..., BEGUN] = time
        evaluate_each(self._code, registers.reshape(-1, registers.shape[-1]))
        by_states = registers[..., self._outputs_at[:, 1:-1]]
        by_paths = registers[..., self._path_gains.T]
        at_point = by_states @ registers[..., self._z, None] + by_paths @ v[..., None]
        constant = registers[..., self._outputs_at[:, 0]] - at_point[..., 0]
        return Expansion(
            constant, by_states, by_paths, registers[..., self.paths[:, LAG]], registers
        )

    def under_roots(self, values: Array, z: Array, v: Array, time: float) -> Array:
        """A row for each root or fractional power of a signal: its base, and its exponent."""
        wanted = np.array(self._roots, np.intp).reshape(-1, 2)
        registers = self.expanded(values, z, v, time).registers
        evaluate_each(self._tape.code(self._tape.behind(wanted.ravel().tolist())), registers[None])
        return registers[wanted]

    def _linear_model(self, values: Array, known_initial: Mask, timeline: Timeline) -> LinearModel:
        """A delayed input stood at another value before its run. That is a path of its own."""
        paths, n = self.paths, len(self._initial)
        lasting = paths[:, HOLD] != IMPULSE
        first = timeline.inputs[timeline.begins[:-1]][:, paths[:, COLUMN]] * lasting
        near = self.expanded(values, 0.0, first)
        delayed = lasting & (paths[:, LAG] != ZERO)
        earlier = np.nan_to_num(near.registers[..., paths[:, BEFORE]] - first) * delayed
        if earlier.any():  # which an initial state may depend on
            near = self.expanded(values, 0.0, first + earlier * (near.lags > SAME_TIME))
        of_the_past = (near.by_paths * earlier[..., None, :])[..., delayed]
        driving = np.concatenate([near.by_paths, of_the_past, near.constant[..., None]], axis=-1)
        return LinearModel(
            A=near.by_states[..., :n, :].copy(),
            B=driving[..., :n, :].copy(),
            C=near.by_states[..., n:, :].copy(),
            D=driving[..., n:, :].copy(),
            initial=near.registers[..., self._initial].copy(),
            lags=np.concatenate([near.lags, near.lags[..., delayed]], axis=-1).copy(),
            columns=np.append(paths[:, COLUMN], np.full(delayed.sum(), -1)),
            holds=np.append(paths[:, HOLD], np.full(delayed.sum(), ZERO_ORDER)),
            centres=np.zeros(len(paths) + delayed.sum()),
            known_initial=known_initial,
            discrete=self._binding.discrete,
            timeline=timeline,
        )

    def _registers(self, values: Array) -> Array:
        registers = np.tile(self._blank, (*values.shape[:-1], 1))
        registers[..., self._values] = values
        return registers

    # From the text to the tape.

    def _record(self) -> tuple[list[int], list[int]]:
        """The registers of the scaled rates and readings, and of the scaled initial states."""
        binding, tape, frames = self._binding, self._tape, self._frames
        self._known = {name: tape.number(value) for name, value in binding.constants.items()}
        self._known |= zip(binding.parameters, self._values, strict=False)
        if binding.timed:
            self._known["t"] = tape.product(self._dt, tape.sum(BEGUN, CLOCK))
        for name, z, centre, unit in zip(binding.states, self._z, *frames.states, strict=False):
            self._known[name] = tape.sum(tape.number(centre), tape.product(tape.number(unit), z))

        rates: dict[str, int] = {}
        initial = dict(zip(binding.states, self._values[len(binding.parameters) :], strict=False))
        for statement in binding.statements:
            target = {"static": self._known, "first": initial}.get(statement.kind, rates)
            target[statement.name] = self._recorded(statement.right)

        def scaled(value: int, centre: float, unit: float) -> int:
            return tape.apply(OVER, tape.difference(value, tape.number(centre)), tape.number(unit))

        outputs, scaled_initial = [], []
        for name, centre, unit in zip(binding.states, *frames.states, strict=True):
            if binding.discrete:
                outputs.append(scaled(rates[name], centre, unit))
            else:
                outputs.append(scaled(tape.product(self._dt, rates[name]), 0.0, unit))
            scaled_initial.append(scaled(initial[name], centre, unit))
        for name, centre, unit in zip(binding.sensors, *frames.sensors, strict=True):
            if name not in rates:
                outputs.append(scaled(self._known[name], centre, unit))
        return outputs, scaled_initial

    def _recorded(self, node: Node) -> int:
        tape = self._tape
        match node:
            case str():
                return self._known[node] if node in self._known else self._input(node, ZERO)
            case Late(name, lag):
                return self._input(name, self._recorded(lag))
            case Sum(terms):
                return tape.sum(*map(self._recorded, terms))
            case Product(factors, divisors):
                above = tape.product(*map(self._recorded, factors))
                return tape.apply(OVER, above, tape.product(*map(self._recorded, divisors)))
            case Power(base, exponent):
                return self._power(
                    self._recorded(base), self._recorded(exponent), literal(exponent)
                )
            case Call(function, arguments):
                operation = getattr(operations, function.upper())
                given = [self._recorded(argument) for argument in arguments]
                if operation == SQRT:
                    return tape.apply(SQRT, self._under_root(given[0], tape.number(0.5)))
                if operation == SIGN and self._smooth:
                    return self._smooth_sign(given[0])
                return tape.apply(operation, *given)
        return tape.number(node)

    def _input(self, name: str, dead_time: int) -> int:
        """As it acts after this dead time, and its delay."""
        binding, tape, j = self._binding, self._tape, self._binding.inputs.index(name)
        hold = FIRST_ORDER if binding.discrete else HOLDS.index(binding.holds[j])
        lag = tape.sum(tape.apply(OVER, dead_time, self._dt), tape.number(float(self._delays[j])))
        path = j, hold, lag, self._values[len(self._values) - len(self._delays) + j]
        if path not in self._path_registers:
            self._path_registers[path] = tape.variable()
            tape.variable()  # for its rate
        value = self._path_registers[path]
        ramp = tape.product(value + 1, CLOCK) if hold == FIRST_ORDER else ZERO
        error = tape.product(tape.number(self._frames.inputs.unit[j]), self._errors.get(j, ZERO))
        acting = tape.sum(value, ramp, error)
        return tape.apply(OVER, acting, self._dt) if hold == IMPULSE else acting

    def _power(self, base: int, exponent: int, stated: float | None) -> int:
        tape = self._tape
        if stated is None or stated % 1:
            return tape.apply(POWER, self._under_root(base, exponent), exponent)
        if abs(stated) > _MULTIPLIED:
            return tape.apply(POWER, base, exponent)
        whole = tape.product(*[base] * int(abs(stated)))
        return whole if stated >= 0 else tape.apply(OVER, ONE, whole)

    def _under_root(self, base: int, exponent: int) -> int:
        """Noise can take an empty tank's estimate below zero, which is no fault of the model."""
        if base not in self._moving():
            return base
        self._roots.append((base, exponent))
        return self._tape.apply(MAX, base, ZERO)

    def _smooth_sign(self, value: int) -> int:
        """The sign of a state turns over a sliver of its range. Friction then sticks and does not
        chatter, and the likelihood has derivatives."""
        tape = self._tape
        states = [z for z in self._z if value in tape.following([z])]
        reach = tape.sum(*(tape.apply(ABS, tape.slopes([value], z)[0]) for z in states))
        if reach == ZERO:
            return tape.apply(SIGN, value)
        return tape.apply(TANH, tape.apply(SHARE, value, tape.product(tape.number(_SLIVER), reach)))

    def _moving(self) -> set[int]:
        """The registers that change within a run."""
        inputs = [value + k for value in self._path_registers.values() for k in (0, 1)]
        return self._tape.following([CLOCK, BEGUN, *self._z, *inputs])

    def _link(self, outputs: list[int], initial: list[int]) -> None:
        """Adds the derivatives, and sorts the code into the sections that the integrator runs."""
        tape, n = self._tape, len(initial)
        paths = [(*path, value) for path, value in self._path_registers.items()]
        self.paths = np.array(paths, np.intp).reshape(-1, VALUE + 1)
        derivatives = [tape.slopes(outputs, variable) for variable in (*self._z, CLOCK)]
        self._outputs_at = np.array([outputs, *derivatives]).T.copy()
        gains = [tape.slopes(outputs, value) for value in self.paths[:, VALUE]]
        self._path_gains = np.array(gains, np.intp).reshape(len(paths), len(outputs))
        self._initial = np.array(initial)

        def needed_for(registers: Index) -> list[int]:
            return tape.behind(registers.ravel().tolist())

        rates = needed_for(self._outputs_at[:n, 0])
        jacobian = sorted(set(needed_for(self._outputs_at[:n, 1:])) - set(rates))
        others = map(needed_for, (self._outputs_at[n:], self._path_gains, self._initial))
        sections, moving = [rates, jacobian, *others], self._moving()
        everything = set(needed_for(self.paths[:, LAG:])).union(*sections)
        sections = [[line for line in section if line in moving] for section in sections]
        sections.insert(0, sorted(everything - moving))
        self._code = tape.code(line for section in sections for line in section)
        self._sections = np.array([0, *accumulate(map(len, sections))])
        self._blank = np.array(tape.values)


def carrying(
    plant: LinearModel | OdeModel, C: Array, D: Array, Q: Array, R: Array, prior: Array
) -> System:
    """The `System` of a plant that varies. C and D are of the sensors that it does not compute."""
    n = len(prior)
    return System(np.zeros((n, n)), np.zeros((n, D.shape[1])), C, D, Q, R, prior, plant)
