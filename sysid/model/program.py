"""From equations, or from the entries of a matrix, to the tape of a `OdeModel`."""

from collections.abc import Mapping, Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from sysid.common.checks import Array, Index, Mask
from sysid.data.equations.binding import Binding
from sysid.data.equations.equations import HOLDS
from sysid.data.equations.tree import Call, Late, Node, Power, Product, Sum, literal
from sysid.data.log import Log, elapsed, uneven
from sysid.kernel import tape as operations
from sysid.kernel.integrator import BEGUN, CLOCK, IMPULSE, RAMPS, STAYS, VALUE
from sysid.kernel.system import OdeModel, System
from sysid.kernel.tape import ABS, MAX, OVER, POWER, SHARE, SIGN, SQRT, TANH, ZERO, Tape

_SLIVER = 1e-3  # of a state's unit
_MULTIPLIED = 8  # the highest whole power that is written out
# A step errs by about its correction to the power of 5/3, which may be this share of the noise.
_ERROR, _LEAST_NOISE = 1e-4, 1e-7


class Timeline(NamedTuple):
    """The last fields of a `OdeModel` that do not depend on the plant."""

    inputs: Array
    times: Array
    run: Index
    begins: Index

    @classmethod
    def of(cls, runs: Sequence[Log]) -> "Timeline":
        lengths = [len(run.states) for run in runs]
        times = [
            elapsed(run) / run.dt if uneven([run]) else np.arange(float(len(run.states)))
            for run in runs
        ]
        run, begins = np.repeat(np.arange(len(runs)), lengths), np.cumsum([0, *lengths])
        return cls(np.vstack([run.inputs for run in runs]), np.concatenate(times), run, begins)


class Frame(NamedTuple):
    """value = centre + unit·scaled, for the states, then the sensors, and then the inputs."""

    centre: Array
    unit: Array


class Program:
    """Each run gives it a row of values. `guessed` inputs have a state for their error."""

    def __init__(self, n: int, values: int, guessed: Sequence[int], delays: Index) -> None:
        self.tape, self._delays = Tape(), delays
        assert [self.tape.variable(), self.tape.variable()] == [CLOCK, BEGUN]
        self.z = [self.tape.variable() for _ in range(n + len(guessed))]
        self.values = [self.tape.variable() for _ in range(values)]
        self._errors = dict(zip(guessed, self.z[n:], strict=True))
        self._taps: dict[tuple[int, int, int, int], int] = {}

    def input(self, j: int, unit: float, hold: int, lag: int, before: int) -> int:
        """As it acts `lag` steps late, besides its delay. It stood at `before` until its run."""
        tape = self.tape
        key = j, hold, tape.sum(lag, tape.number(float(self._delays[j]))), before
        if key not in self._taps:
            self._taps[key], _ = tape.variable(), tape.variable()
        ramp = tape.product(self._taps[key] + 1, CLOCK) if hold == RAMPS else ZERO
        error = tape.product(tape.number(unit), self._errors.get(j, ZERO))
        return tape.sum(self._taps[key], ramp, error)

    @property
    def moving(self) -> set[int]:
        """The registers that change within a run."""
        taps = [value + k for value in self._taps.values() for k in (0, 1)]
        return self.tape.following([CLOCK, BEGUN, *self.z, *taps])

    def finish(
        self,
        rates: list[int],
        readings: list[int],
        initial: list[int],
        *,
        discrete: bool,
        linear: bool,
    ) -> None:
        tape, n, outputs = self.tape, len(rates), rates + readings
        taps = np.array([(*key, value) for key, value in self._taps.items()], np.intp).reshape(
            -1, 5
        )
        outputs_at = np.array(
            [outputs, *(tape.slopes(outputs, by) for by in (*self.z, CLOCK))]
        ).T.copy()
        impulse_gains = np.array([tape.slopes(outputs, by) for by in taps[:, VALUE]], np.intp)
        moving, of_rates = self.moving, tape.behind(rates)
        wanted = [outputs_at[:n, 1:], outputs_at[n:], impulse_gains, np.array(initial)]
        slopes, *others = (tape.behind(part.ravel().tolist()) for part in wanted)
        sections = [of_rates, [k for k in slopes if k not in set(of_rates)], *others]
        everything = tape.behind([*taps[:, 2:].ravel().tolist(), *(k for s in sections for k in s)])
        sections = [[k for k in section if k in moving] for section in sections]
        sections.insert(0, [k for k in everything if k not in moving])
        self._fixed = (
            tape.code(k for section in sections for k in section),
            np.array([0, *accumulate(map(len, sections))]),
            *(outputs_at, taps, impulse_gains.reshape(len(taps), len(outputs)), np.array(initial)),
        )
        self._kind, self._registers = (discrete, linear), np.array(tape.values)

    def flow(self, values: Array, pinned: Mask, timeline: Timeline, noise: float = 0.0) -> OdeModel:
        """It is stepped as finely as noise of this variance asks."""
        registers = np.repeat(self._registers[None], len(values), axis=0)
        registers[:, self.values] = values
        tolerance = (_ERROR * max(np.sqrt(noise), _LEAST_NOISE)) ** (3 / 5)
        return OdeModel._make(
            [*self._fixed, pinned, *self._kind, *timeline, registers, tolerance, np.empty(0)]
        )


def carrying(flow: OdeModel, C: Array, drive: int, Q: Array, R: Array, prior: Array) -> System:
    """The `System` of a flow. C reads the states that are measured as they are."""
    n, zeros = len(prior), np.zeros
    return System(zeros((n, n)), zeros((n, drive)), C, zeros((len(C), drive)), Q, R, prior, flow)


def matrix_program(
    n: int, sensors: int, frame: Frame, guessed: Sequence[int], delays: Index, computed: bool
) -> Program:
    """The values are [[A B offset], [C D sensor_offset]] row by row, in scaled units and for a step
    of 1. Unless the sensors are `computed`, they read the first states."""
    m = len(delays)
    program = Program(n, (n + sensors) * (n + m + 1), guessed, delays)
    tape, signals = program.tape, program.z[:n]
    for j, (centre, unit) in enumerate(np.transpose(frame)[n + sensors :]):
        u = program.input(j, unit, STAYS, ZERO, tape.number(np.nan))
        signals.append(tape.apply(OVER, tape.sum(u, tape.number(-centre)), tape.number(unit)))
    rows = [
        tape.sum(*map(tape.product, row, [*signals, tape.number(1.0)]))
        for row in np.reshape(program.values, (n + sensors, -1)).tolist()
    ]
    program.finish(rows[:n], rows[n:] * computed, [ZERO] * n, discrete=False, linear=True)
    return program


def written_program(
    binding: Binding, frame: Frame, guessed: Sequence[int], delays: Index, *, softly: bool = True
) -> Program:
    """The values are the parameters, the first states that the text leaves open, and each input's
    value before the run, which is NaN if that is its first."""
    n, count, sensors = len(binding.states), len(binding.parameters), len(binding.sensors)
    program = Program(n, count + n + len(delays), guessed, delays)
    tape, dt = program.tape, program.tape.number(binding.log.dt)
    centre, unit = ([*map(tape.number, part.tolist())] for part in frame)
    known = {name: tape.number(value) for name, value in binding.constants.items()}
    known |= zip(binding.parameters, program.values, strict=False)
    known |= {"t": tape.product(dt, tape.sum(BEGUN, CLOCK))} if binding.timed else {}
    for i, name in enumerate(binding.states):
        known[name] = tape.sum(centre[i], tape.product(unit[i], program.z[i]))

    def scaled(value: int, k: int) -> int:
        return tape.apply(OVER, tape.difference(value, centre[k]), unit[k])

    def late(name: str, lag: int) -> int:
        j = binding.inputs.index(name)
        hold = RAMPS if binding.discrete else HOLDS.index(binding.holds[j])
        size, before = frame.unit[n + sensors + j], program.values[count + n + j]
        u = program.input(j, size, hold, tape.apply(OVER, lag, dt), before)
        return tape.apply(OVER, u, dt) if hold == IMPULSE else u

    def value(node: Node) -> int:
        match node:
            case str():
                return known[node] if node in known else late(node, ZERO)
            case Late(name, lag):
                return late(name, value(lag))
            case Sum(terms):
                return tape.sum(*map(value, terms))
            case Product(factors, divisors):
                above, below = (tape.product(*map(value, side)) for side in (factors, divisors))
                return tape.apply(OVER, above, below)
            case Power(base, exponent):
                return _power(program, value(base), value(exponent), literal(exponent))
            case Call(function, arguments):
                operation, given = getattr(operations, function.upper()), map(value, arguments)
                if operation == SQRT:
                    return tape.apply(SQRT, _not_negative(program, next(given)))
                if operation == SIGN and softly:
                    return _softened(program, next(given))
                return tape.apply(operation, *given)
        return tape.number(node)

    rates: dict[str, int] = {}
    initial = dict(zip(binding.states, program.values[count:], strict=False))
    targets: Mapping[str, dict[str, int]] = {"static": known, "first": initial}
    for statement in binding.statements:
        targets.get(statement.kind, rates)[statement.name] = value(statement.right)
    program.finish(
        [
            scaled(rates[x], i)
            if binding.discrete
            else tape.apply(OVER, tape.product(dt, rates[x]), unit[i])
            for i, x in enumerate(binding.states)
        ],
        [scaled(known[y], n + k) for k, y in enumerate(binding.sensors) if y not in rates],
        [scaled(initial[x], i) for i, x in enumerate(binding.states)],
        discrete=binding.discrete,
        linear=binding.linear and not binding.timed,
    )
    return program


def _power(program: Program, base: int, exponent: int, stated: float | None) -> int:
    tape = program.tape
    if stated is None or stated % 1:
        return tape.apply(POWER, _not_negative(program, base), exponent)
    if abs(stated) > _MULTIPLIED:
        return tape.apply(POWER, base, exponent)
    whole = tape.product(*[base] * int(abs(stated)))
    return whole if stated >= 0 else tape.apply(OVER, tape.number(1.0), whole)


def _softened(program: Program, value: int) -> int:
    """The sign of a state, over a sliver of its range. Friction then sticks and does not chatter,
    and the likelihood has derivatives."""
    tape = program.tape
    reach = tape.sum(
        *(
            tape.apply(ABS, tape.slopes([value], z)[0])
            for z in program.z
            if value in tape.following([z])
        )
    )
    if reach == ZERO:
        return tape.apply(SIGN, value)
    return tape.apply(TANH, tape.apply(SHARE, value, tape.product(tape.number(_SLIVER), reach)))


def _not_negative(program: Program, value: int) -> int:
    """Noise can take the estimate of an empty tank below zero, which is no fault of the model."""
    return program.tape.apply(MAX, value, ZERO) if value in program.moving else value
