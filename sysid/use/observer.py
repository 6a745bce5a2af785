"""The fitted filter, fed one row at a time."""

import math
from collections import deque
from collections.abc import Mapping
from copy import deepcopy
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtrc, ndtri

from sysid.common.checks import Array, Mask, whole_number
from sysid.common.errors import InputError
from sysid.common.policy import POLICY
from sysid.data.limits import check_size
from sysid.estimate.censoring import site
from sysid.result.record import FitRecord
from sysid.uncertainty.intervals import two_sided
from sysid.use.forecast import future_inputs
from sysid.use.live import LivePlant
from sysid.use.rows import named_row
from sysid.use.series import forecast_dataset
from sysid.use.window import Window

if TYPE_CHECKING:
    import xarray as xr

Row = Mapping[str, float] | ArrayLike | None

_LIKELIEST, _EXPECTED = range(2)  # the noises that give the estimates, and those for their bands
_RECENT = 20  # samples that `surprise` is of
_LOOK_BACK = 200  # rows over which the model's own error is followed into a forecast
_GLITCH = 2 * POLICY.suspect_sigmas  # standard deviations, which a sound sample never reaches


class Observer:
    """What the samples so far say of the latest row. `Fit.observer` makes one.

    Its memory does not grow, and it can be pickled.
    """

    def __init__(self, fit: FitRecord, memory: int, run: int | None) -> None:
        if run is not None and whole_number("run", run, least=0) >= len(fit.logs):
            raise InputError(f"run must be below {len(fit.logs)}, the fit's runs, not {run}.")
        self._plant = plant = LivePlant(fit, run)
        self._memory = max(whole_number("memory", memory, least=1), plant.reach) + 2
        m, sensors = len(plant.model.input_names), len(plant.model.sensor_names)
        kept = self._memory + plant.reach  # with the inputs that act on the oldest row
        check_size(
            kept,
            sensors,
            m,
            cells=kept * plant.systems[0].A.size,
            what="The memory",
            cure="Ask for less.",
        )
        self._window = Window(plant.systems, kept, m, weighted=plant.weighted)
        self._rows, self._recent = 0, deque[float](maxlen=_RECENT)
        self._held, self._nothing = plant.input_units.centre.copy(), np.full(sensors, np.nan)
        self._residuals, self._outliers = self._nothing, np.zeros(sensors, dtype=bool)
        self._suspects: dict[int, list[tuple[int, int, float]]] = {}  # row, column and value
        self._summing = np.full(len(plant.sums), -1)  # the row at which each sum was last read
        self._closed, self._strain = bool(plant.controlled), 1.0

    def update(
        self,
        samples: Row = None,
        inputs: Row = None,
        *,
        time: float | None = None,
        age: Mapping[str, int] | None = None,
        accuracy: Row = None,
        beyond: Row = None,
    ) -> None:
        """Take in the next row, as arrays with NaN or as dicts by name.

        Args:
            inputs: they act from this row on. One that is missing stays as it was.
            time: since the first row, if that is not one step more than the last.
            age: for a sample that comes late, by name, the rows since it was taken. The fit's own
                delays are added to it. It replaces that sensor's sample of that row.
            accuracy: the samples' standard deviations, where they are known.
            beyond: −1 for a sample that says only "below this", and 1 for "above this".
        """
        plant = self._plant
        values = named_row("samples", samples, plant.model.sensor_names, self._nothing)
        given = named_row("inputs", inputs, plant.model.input_names, self._held * np.nan)
        sizes = None if accuracy is None else self._accuracies(accuracy)
        limits = None if beyond is None else self._limits(beyond, values)
        late = self._ages(age) if age else plant.late
        for _ in range(self._skipped(time) if time is not None else 0):
            self.update()
        self._add_row(self._window, given, time)
        self._rows += 1
        self._take(values, late, sizes, limits)

    @property
    def states(self) -> Array:
        """Those of `fit.model`, in the log's units."""
        window = self._begun()._window
        return self._plant.users_states(
            window.means[_LIKELIEST, window.last], window.inputs[: window.last + 1]
        )

    @property
    def stderr(self) -> Array:
        window = self._begun()._window
        return self._plant.users_errors(window.covariances[_EXPECTED, window.last].diagonal())

    @property
    def readings(self) -> Array:
        """What each sensor would read now with no noise, its baseline and drift included."""
        window = self._begun()._window
        return self._plant.read(
            window.systems[0], window.means[_LIKELIEST, window.last], window.u[window.last]
        )

    @property
    def residuals(self) -> Array:
        """Each of the last row's samples less its prediction, in standard deviations."""
        return self._residuals.copy()

    @property
    def outliers(self) -> Mask:
        """Those of the last row's samples that were taken for glitches, and left out."""
        return self._outliers.copy()

    @property
    def surprise(self) -> float:
        """Of the last 20 samples together, in standard deviations. Above 4 is worth an alarm."""
        chance = chdtrc(len(self._recent), sum(self._recent)) if self._recent else 1.0
        return float(-ndtri(max(chance, np.finfo(float).tiny) / 2)) + 0.0

    def forecast(self, inputs: ArrayLike, *, level: float = 0.95) -> "xr.Dataset":
        """As `Fit.forecast`, for the rows that would follow the latest."""
        begun, plant = self._begun(), self._plant
        future, quantile = future_inputs(plant.model, inputs), two_sided(level, plant.spare)
        window, back = begun._window, min(max(_LOOK_BACK, plant.reach), self._memory - 1)
        rows = plant.rows_after(window, future)
        u = np.vstack(
            [window.u[max(window.last - back, 0) : window.last + 1], rows.u[: len(future)]]
        )
        # A late sensor will report on rows that may have passed already.
        described = np.maximum(np.arange(len(u) - len(future), len(u))[:, None] - plant.late, 0)

        def predicted(system: Any, k: int) -> tuple[Array, Array]:
            means, covariances = window.ahead(system, k, back, rows)
            parts = plant.read(system, means, u), plant.read_variances(system, covariances)
            return np.take_along_axis(parts[0], described, 0), np.take_along_axis(
                parts[1], described, 0
            )

        with np.errstate(all="ignore"):  # an unstable model may overflow
            means = predicted(window.systems[_LIKELIEST], _LIKELIEST)[0]
            variances = predicted(window.systems[_EXPECTED], _EXPECTED)[1] + plant.noise_at(means)
            for system, nudge in plant.nearby:
                variances += ((predicted(system, _LIKELIEST)[0] - means) / nudge) ** 2
        return forecast_dataset(plant.model, means, np.sqrt(variances + plant.unbounded), quantile)

    def _begun(self) -> "Observer":
        """Before any row it stands at the prior."""
        if self._rows:
            return self
        other = deepcopy(self)
        other.update()
        return other

    def _ages(self, age: Mapping[str, int]) -> np.ndarray:
        if not isinstance(age, Mapping):
            raise InputError(f"age must be a dict of rows by the sensor's name, not {age!r}.")
        rows = {name: whole_number(f"The age of {name!r}", k, least=0) for name, k in age.items()}
        names, plant = self._plant.model.sensor_names, self._plant
        late = plant.late + named_row("age", rows, names, np.zeros(len(names))).astype(int)
        if (needed := int((late + plant.windows).max()) + 1) > self._memory:
            raise InputError(
                f"A sample is older than the observer remembers. Use fit.observer(memory={needed})."
            )
        return late

    def _accuracies(self, accuracy: Row) -> Array:
        sizes = named_row("accuracy", accuracy, self._plant.model.sensor_names, self._nothing)
        if (sizes <= 0).any():
            raise InputError("accuracy must be a positive standard deviation, or NaN.")
        return sizes

    def _limits(self, beyond: Row, values: Array) -> Array:
        sides = named_row("beyond", beyond, self._plant.model.sensor_names, self._nothing)
        return np.where([sides < 0, sides > 0], values, self._plant.limits)

    def _skipped(self, time: float) -> int:
        """The rows of a grid that lie before this one."""
        window, dt = self._window, self._plant.model.dt
        steps = named_row("time", time, ["time"], np.zeros(1))[0] / dt - window.times[window.last]
        whole = not self._plant.takes_any_time
        if math.isnan(steps) or (self._rows and not steps > 0.5 * whole):
            raise InputError(
                f"time must be {'a step ' * whole}later than the last row's, which was "
                f"{dt * window.times[window.last]:g}, not {time!r}."
            )
        if self._rows and whole and steps > 1e3 * self._memory:
            raise InputError(
                f"time jumps by {steps:.3g} steps. After so long, make a new observer."
            )
        return round(steps) - 1 if self._rows and whole else 0

    def _add_row(self, window: Window, given: Array, time: float | None) -> None:
        plant, first, missing = self._plant, not self._rows, given != given
        self._held = np.where(missing, self._held, given)
        t = plant.append(window, self._held, missing)
        if time is not None and (first or plant.takes_any_time):
            window.times[t] = time / plant.model.dt
        if first or self._rows == plant.lead_in:  # what acted until now was never logged
            window.fresh[t] = True
        if first:
            plant.begin_with(self._held)
        if plant.controlled:
            plant.command(window, missing, self._closed)

    def _take(
        self, values: Array, late: np.ndarray, sizes: Array | None, limits: Array | None
    ) -> None:
        """Each sample goes to the row that it describes, and the filter runs from the earliest."""
        plant, window = self._plant, self._window
        t, usable = window.last, (values == values) & (late + plant.windows <= self._rows)
        sensors = usable.nonzero()[0]
        rows = t - late[sensors]
        columns = sensors
        begin = t - int(late.max(where=usable, initial=0))
        if len(plant.sums):
            columns = np.array([self._column(*one) for one in zip(sensors, rows, strict=True)], int)
            begin = int(np.min(rows - plant.windows[sensors] + 1, initial=t))
        window.y[rows, columns] = ((values - plant.sensor_units.centre) / plant.sensor_units.unit)[
            sensors
        ]
        if window.weighted or sizes is not None or limits is not None:
            limits = plant.limits if limits is None else limits
            self._weigh(begin, sensors, (rows, columns), values[sensors], sizes, limits)
        window.filter(begin)
        z = window.innovations[_LIKELIEST][rows, columns] / np.sqrt(
            window.variances[_EXPECTED][rows, columns]
        )
        self._residuals, self._outliers = self._nothing.copy(), usable & False
        self._residuals[sensors], squares = z, z * z
        self._recent.extend(squares.tolist())
        if plant.robust and (self._suspects or squares.max(initial=0) > _GLITCH**2):
            self._screen(sensors, rows, columns, begin)
        if self._closed:
            self._check_controller()
        if not math.isfinite(window.means[_LIKELIEST, t, 0]):  # it overflowed, or left its domain
            window.fresh[t] = True
            window.filter(t)

    def _column(self, k: int, row: int) -> int:
        """A mean takes the sum that has been idle longest, even if that is still in use."""
        plant, window = self._plant, self._window
        if plant.windows[k] == 1:
            return k
        own = np.flatnonzero(plant.sums[:, 0] == k)
        turn = own[self._summing[own].argmin()]
        first = row - plant.windows[k] + 1
        shift = self._rows - 1 - window.last
        _, column, state = plant.sums[turn]
        window.y[first : window.last + 1, column] = np.nan
        window.fresh[first, state], self._summing[turn] = True, row + shift
        return int(column)

    def _weigh(
        self,
        begin: int,
        sensors: np.ndarray,
        cells: tuple,
        values: Array,
        sizes: Array | None,
        limits: Array,
    ) -> None:
        """As `estimate/censoring.py` does, but from the earlier samples alone."""
        plant, window = self._plant, self._window
        (centre, unit), window.weighted = np.array(plant.sensor_units)[:, sensors], True
        stated = (self._nothing if sizes is None else sizes)[sensors] / unit
        low, high = limits[:, sensors]
        side = 1.0 * (values >= high) - (values <= low)
        limit = (np.clip(values, low, high) - centre) / unit
        window.noise[cells] = 0.0, plant.VAGUE
        window.filter(begin)
        mean = window.y[cells] - window.innovations[_LIKELIEST][cells]
        variance = np.maximum(window.variances[_LIKELIEST][cells] - plant.VAGUE, 0)
        weights = plant.weights(np.hypot(centre + unit * mean, unit * np.sqrt(variance)), sensors)
        weights, own = weights * np.isnan(stated), np.nan_to_num(stated) ** 2
        variance += window.systems[_LIKELIEST].R[sensors] * weights + own
        position, precision = site(mean, variance, limit, side)
        window.y[cells] = np.where(side, position, window.y[cells])
        window.noise[cells] = np.column_stack([weights, own + np.abs(side) / precision])

    def _screen(
        self, sensors: np.ndarray, rows: np.ndarray, columns: np.ndarray, begin: int
    ) -> None:
        """The worst goes first, since it misleads the row's later samples. What lasts for a
        `POLICY.outlier_burst` of rows is the plant's own doing, and comes back."""
        window, shift = self._window, self._rows - 1 - self._window.last
        while len(sensors):
            e = window.innovations[_LIKELIEST][rows, columns]
            S = window.variances[_EXPECTED][rows, columns]
            squares = np.where(self._outliers[sensors], 0, e * e / S)
            if not squares.max() > _GLITCH**2:
                break
            k, row, column = (int(part[squares.argmax()]) for part in (sensors, rows, columns))
            self._suspects.setdefault(k, []).append((row + shift, column, window.y[row, column]))
            window.y[row, column], self._outliers[k] = np.nan, True
            window.filter(begin)
        for k in self._suspects.keys() & set(sensors.tolist()):
            left_out = self._suspects[k]
            if self._outliers[k] and left_out[-1][0] - left_out[0][0] >= POLICY.outlier_burst:
                kept = [(row - shift, column, y) for row, column, y in left_out if row > shift]
                for row, column, y in kept:
                    window.y[row, column] = y
                self._outliers[k], first = False, kept[0][0]
                self._plant.unsettle(
                    window, first, window.innovations[_LIKELIEST, first, kept[0][1]]
                )
                window.filter(first)
            if not self._outliers[k]:
                del self._suspects[k]

    def _check_controller(self) -> None:
        """Inputs that no longer follow the law that was fitted tell nothing of the states."""
        window, columns = self._window, slice(-len(self._plant.controlled), None)
        cells = window.last, columns
        if (seen := window.y[cells] == window.y[cells]).any():
            misses = window.innovations[_LIKELIEST][cells][seen]
            squares = misses**2 / window.variances[_EXPECTED][cells][seen]
            self._strain += (min(squares.mean(), _GLITCH**2) - self._strain) / _RECENT
            self._closed = self._strain < POLICY.controller_off_sigmas**2
            if not (self._closed and squares.max() < _GLITCH**2):
                window.y[cells] = np.nan
                window.filter(window.last)
