"""The fitted filter, fed one row at a time."""

import math
from collections import deque
from collections.abc import Mapping
from copy import deepcopy
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtrc, ndtri

from sysid.common.checks import Array, Index, Mask, whole_number
from sysid.common.errors import InputError
from sysid.common.policy import POLICY
from sysid.data.limits import check_size
from sysid.estimate.censoring import site
from sysid.posing.rows import SAME_ROW
from sysid.result.record import FitRecord
from sysid.uncertainty.intervals import two_sided
from sysid.use.feed import Feed
from sysid.use.forecast import ESTIMATED, EXPECTED
from sysid.use.live import LivePlant
from sysid.use.matching import checked_run, future_inputs
from sysid.use.rows import named_row
from sysid.use.series import forecast_dataset

if TYPE_CHECKING:
    import xarray as xr

Row = Mapping[str, float] | ArrayLike | None

_RECENT = 20  # samples that `surprise` is of
_LOOK_BACK = 200  # rows over which the model's own error is followed into a forecast
_VAGUE = 1e4  # a variance in scaled units that says nothing


class _Cells(NamedTuple):
    """Where one update's samples lie in the window, and the first row that they bear on."""

    sensors: Index
    rows: Index
    columns: Index
    begin: int


class _LeftOut(NamedTuple):
    """A sample that comes back if the next ones agree with it."""

    update: int
    time: float
    column: int
    value: float


class Observer:
    """What the samples so far say of the latest row. `Fit.observer` makes one.

    Its memory does not grow, and it can be pickled.
    """

    def __init__(self, fit: FitRecord, memory: int, run: int | None) -> None:
        self._plant = plant = LivePlant(fit, None if run is None else checked_run(fit, run))
        self._memory = max(whole_number("memory", memory, least=1), plant.reach) + 2
        m, sensors = len(plant.model.input_names), len(plant.model.sensor_names)
        kept = self._memory + plant.reach  # with the inputs that act on the oldest row
        self._looks_back = bool(plant.late.any() or len(plant.sums))
        if self._looks_back and plant.takes_any_time:  # each sample may insert two rows
            kept *= 1 + 2 * int(np.sum(plant.late + plant.windows > 1))
        cells = kept * plant.forecaster.systems[0].A.size
        check_size(kept, sensors, m, cells=cells, what="The memory", cure="Ask for less.")
        self._window = plant.window(kept)
        self._updates, self._first_time, self._recent = 0, 0.0, deque[float](maxlen=_RECENT)
        self._held, self._nothing = plant.frames.inputs.centre.copy(), np.full(sensors, np.nan)
        self._residuals, self._outliers = self._nothing, np.zeros(sensors, dtype=bool)
        self._left_out: dict[int, list[_LeftOut]] = {}  # by sensor
        self._last_read = np.full(len(plant.sums), -np.inf)  # the time of each sum's last sample
        self._feed = Feed(fit)
        self._closed, self._command_misfit = bool(plant.controlled), 1.0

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
                delays are added to it. It counts beside any other sample of that row.
            accuracy: the samples' standard deviations, where they are known.
            beyond: −1 for a sample that says only "below this", and 1 for "above this".
        """
        plant = self._plant
        values = named_row("samples", samples, plant.model.sensor_names, self._nothing)
        given = named_row("inputs", inputs, plant.model.input_names, self._held * np.nan)
        sizes = None if accuracy is None else self._accuracies(accuracy)
        limits = None if beyond is None else self._limits(beyond, values)
        ages = self._ages(age) if age else None
        now = self._advance_to(time)
        self._add_row(given, now)
        if self._feed.sifts:
            values, waited = self._feed.sifted(values, now)
            if waited.any():
                ages = waited if ages is None else ages + waited
        self._take(values, ages, sizes, limits)

    @property
    def states(self) -> Array:
        """Those of `fit.model`, in the log's units."""
        window = self._begun()._window
        return self._plant.users_states(window, window.means[ESTIMATED, window.last])

    @property
    def stderr(self) -> Array:
        window = self._begun()._window
        return self._plant.users_errors(window.covariances[EXPECTED, window.last].diagonal())

    @property
    def readings(self) -> Array:
        """What each sensor would read now with no noise, its baseline and drift included."""
        window = self._begun()._window
        means, u = window.means[ESTIMATED, window.last], window.u[window.last]
        return self._plant.forecaster.read(window.systems[ESTIMATED], means, u)

    @property
    def residuals(self) -> Array:
        """Each of the last row's samples less its prediction, in standard deviations."""
        return self._residuals.copy()

    @property
    def outliers(self) -> Mask:
        """Those of the last row's samples that were left out."""
        return self._outliers.copy()

    @property
    def surprise(self) -> float:
        """Of the last 20 samples together, in standard deviations. Above 4 is worth an alarm."""
        chance = chdtrc(len(self._recent), sum(self._recent)) if self._recent else 1.0
        return float(-ndtri(max(chance, np.finfo(float).tiny) / 2)) + 0.0

    def forecast(self, inputs: ArrayLike, *, level: float = 0.95) -> "xr.Dataset":
        """As `Fit.forecast`, for the rows that would follow the latest."""
        begun = self._begun()
        plant, past = begun._plant, begun._window
        future, quantile = future_inputs(plant.model, inputs), two_sided(level, plant.spare)
        checkpoint = max(past.last - min(max(_LOOK_BACK, plant.reach), self._memory - 1), 0)
        starts = [(past.means[k, checkpoint], past.covariances[k, checkpoint]) for k in range(2)]
        window = past.unfiltered_copy(0, len(future) * (1 + len(plant.late)))
        times = past.times[past.last] + np.arange(1, len(future) + 1)
        for time, row in zip(times, future, strict=True):
            plant.add_row(window, time, row)
        # A late sensor will report on moments that may have passed already.
        described = np.maximum(times[:, None] - plant.late, past.times[checkpoint])
        plant.insert_rows(window, described[:, plant.late > 0])
        rows = window.rows_at(described) - checkpoint
        with np.errstate(all="ignore"):  # an unstable model may overflow
            means, errors = plant.forecaster.forecast(
                window.after(checkpoint),
                rows,
                (starts[ESTIMATED], starts[EXPECTED]),
                window.timeline,
            )
        return forecast_dataset(plant.model, means, errors, quantile)

    def _begun(self) -> "Observer":
        """Before any row it stands at the prior."""
        if self._updates:
            return self
        other = deepcopy(self)
        other.update()
        return other

    # The arguments of an update.

    def _ages(self, age: Mapping[str, int]) -> Index:
        if not isinstance(age, Mapping):
            raise InputError(f"age must be a dict of rows by the sensor's name, not {age!r}.")
        rows = {name: whole_number(f"The age of {name!r}", k, least=0) for name, k in age.items()}
        names, plant = self._plant.model.sensor_names, self._plant
        ages = named_row("age", rows, names, np.zeros(len(names))).astype(np.intp)
        if (needed := int((ages + plant.late + plant.windows).max()) + 1) > self._memory:
            raise InputError(
                f"A sample is older than the observer remembers. Use fit.observer(memory={needed})."
            )
        return ages

    def _accuracies(self, accuracy: Row) -> Array:
        sizes = named_row("accuracy", accuracy, self._plant.model.sensor_names, self._nothing)
        if (sizes <= 0).any():
            raise InputError("accuracy must be a positive standard deviation, or NaN.")
        return sizes

    def _limits(self, beyond: Row, values: Array) -> Array:
        sides = named_row("beyond", beyond, self._plant.model.sensor_names, self._nothing)
        return np.where([sides < 0, sides > 0], values, self._plant.limits)

    def _advance_to(self, time: float | None) -> float:
        """The new row's time, in steps. On a grid, any rows before it are filled in."""
        window, dt, any_time = self._window, self._plant.model.dt, self._plant.takes_any_time
        last = window.times[window.last] if self._updates else -1.0
        if time is None:
            return float(last + 1)
        steps = float(named_row("time", time, ["time"], np.full(1, np.nan))[0]) / dt
        if not self._updates and not math.isnan(steps):
            return steps
        if not steps - last > (0.0 if any_time else 0.5):
            raise InputError(
                f"time must be {'later' if any_time else 'a step later'} than the last row's, "
                f"which was {dt * last:g}, not {time!r}."
            )
        if any_time:
            return steps
        if steps - last > 1e3 * self._memory:
            raise InputError(
                f"time jumps by {steps - last:.3g} steps. After so long, make a new observer."
            )
        for _ in range(round(steps - last) - 1):
            self.update()
        return float(window.times[window.last] + 1)

    # The row and its samples.

    def _add_row(self, given: Array, time: float) -> None:
        plant, window, missing = self._plant, self._window, np.isnan(given)
        self._held = np.where(missing, self._held, given)
        row = plant.add_row(window, time, self._held, missing)
        if self._updates in (0, plant.lead_in):  # what acted until now was never logged
            window.fresh[row] = True
        if not self._updates:
            self._first_time = time
            plant.begin_with(window, self._held)
        if plant.controlled:
            plant.command(window, missing, self._closed)
        self._updates += 1

    def _take(
        self, values: Array, ages: Index | None, sizes: Array | None, limits: Array | None
    ) -> None:
        """Each sample goes to the row that it describes, and the filter runs from the earliest."""
        plant, window = self._plant, self._window
        sensors, rows, columns, begin = cells = self._cells(~np.isnan(values), ages)
        if ages is not None:
            earlier = window.y[rows, columns], window.noise[rows, columns]
            window.noise[rows, columns] = 1.0, 0.0
        window.y[rows, columns] = plant.frames.sensors.scaled(values)[sensors]
        if window.weighted or sizes is not None or limits is not None:
            self._weigh(cells, values[sensors], sizes, plant.limits if limits is None else limits)
        window.filter(begin)

        residuals = self._residuals_of(cells)
        squares = residuals * residuals
        self._residuals, self._outliers = self._nothing.copy(), np.zeros(len(values), dtype=bool)
        self._residuals[sensors] = residuals
        self._recent.extend(squares.tolist())
        if plant.robust and (
            self._left_out or squares.max(initial=0) > POLICY.live_outlier_sigmas**2
        ):
            self._leave_out_outliers(cells)
            self._take_back_lasting_ones(sensors)
        if ages is not None:
            self._merge(cells, *earlier)
        if self._closed:
            self._check_controller()
        if not math.isfinite(window.means[ESTIMATED, window.last, 0]):
            # It overflowed, or left its domain.
            window.fresh[window.last] = True
            window.filter(window.last)

    def _cells(self, sampled: Mask, ages: Index | None) -> _Cells:
        """A sample that reaches back before the first row is of no use."""
        plant, window = self._plant, self._window
        sensors = sampled.nonzero()[0]
        if ages is None and not self._looks_back:
            return _Cells(sensors, np.full(len(sensors), window.last), sensors, window.last)
        own_times = window.times[: window.last + 1][~window.inserted[: window.last + 1]]
        taken = len(own_times) - 1 - (0 * sensors if ages is None else ages[sensors])
        ends = own_times[np.maximum(taken, 0)] - plant.late[sensors]
        starts = ends - (plant.windows[sensors] - 1)
        usable = (taken >= 0) & (starts >= max(self._first_time, window.times[0]) - SAME_ROW)
        sensors, starts, ends = sensors[usable], starts[usable], ends[usable]
        if plant.takes_any_time:
            plant.insert_rows(window, np.append(starts, ends))
        first_rows = window.rows_at(starts)
        columns = [
            self._column(*cell) for cell in zip(sensors.tolist(), first_rows, ends, strict=True)
        ]
        begin = int(first_rows.min(initial=window.last))
        return _Cells(sensors, window.rows_at(ends), np.array(columns, np.intp), begin)

    def _column(self, sensor: int, first_row: int, time: float) -> int:
        """A mean takes the sum that has been idle longest, even if that is still in use."""
        plant, window = self._plant, self._window
        if plant.windows[sensor] == 1:
            return sensor
        own = np.flatnonzero(plant.sums[:, 0] == sensor)
        turn = own[self._last_read[own].argmin()]
        _, column, state = plant.sums[turn]
        window.y[first_row : window.last + 1, column] = np.nan
        window.fresh[first_row, state], self._last_read[turn] = True, time
        return int(column)

    def _residuals_of(self, cells: _Cells) -> Array:
        window, where = self._window, (cells.rows, cells.columns)
        return window.innovations[ESTIMATED][where] / np.sqrt(window.variances[EXPECTED][where])

    def _weigh(self, cells: _Cells, values: Array, sizes: Array | None, limits: Array) -> None:
        """As `estimate/censoring.py` does, but from the earlier samples alone."""
        plant, window, sensors = self._plant, self._window, cells.sensors
        where, window.weighted = (cells.rows, cells.columns), True
        centre, unit = np.array(plant.frames.sensors)[:, sensors]
        stated = (self._nothing if sizes is None else sizes)[sensors] / unit
        low, high = limits[:, sensors]
        side = 1.0 * (values >= high) - (values <= low)
        limit = (np.clip(values, low, high) - centre) / unit

        # What the filter expects of each, which it shows if the sample says nothing.
        window.noise[where] = 0.0, _VAGUE
        window.filter(cells.begin)
        mean = window.y[where] - window.innovations[ESTIMATED][where]
        variance = np.maximum(window.variances[ESTIMATED][where] - _VAGUE, 0)
        size = np.hypot(centre + unit * mean, unit * np.sqrt(variance))
        weights = plant.forecaster.weights(size, sensors) * np.isnan(stated)
        own = np.nan_to_num(stated) ** 2
        variance += window.systems[ESTIMATED].R[sensors] * weights + own
        position, precision = site(mean, variance, limit, side)
        window.y[where] = np.where(side, position, window.y[where])
        window.noise[where] = np.column_stack([weights, own + np.abs(side) / precision])

    def _merge(self, cells: _Cells, earlier: Array, earlier_noise: Array) -> None:
        """Two samples of one cell say what their weighted mean says."""
        window, twice = self._window, ~np.isnan(earlier)
        if not twice.any():
            return
        where = cells.rows[twice], cells.columns[twice]
        earlier, earlier_noise = earlier[twice], earlier_noise[twice]
        later, later_noise = window.y[where], window.noise[where]
        R = window.systems[EXPECTED].R[where[1]] + np.finfo(float).tiny
        old, new = (R * noise[:, 0] + noise[:, 1] for noise in (earlier_noise, later_noise))
        share = np.where(np.isnan(later), 0, old / (old + new))
        window.y[where] = earlier + share * np.nan_to_num(later - earlier)
        share = share[:, None]
        window.noise[where] = (1 - share) ** 2 * earlier_noise + share**2 * later_noise
        window.weighted = True
        window.filter(cells.begin)

    def _leave_out_outliers(self, cells: _Cells) -> None:
        """The worst goes first, since it misleads the row's later samples."""
        window = self._window
        while len(cells.sensors):
            squares = np.where(self._outliers[cells.sensors], 0, self._residuals_of(cells) ** 2)
            if not squares.max() > POLICY.live_outlier_sigmas**2:
                return
            sensor, row, column = (int(part[squares.argmax()]) for part in cells[:3])
            sample = _LeftOut(self._updates, window.times[row], column, window.y[row, column])
            self._left_out.setdefault(sensor, []).append(sample)
            window.y[row, column], self._outliers[sensor] = np.nan, True
            window.filter(cells.begin)

    def _take_back_lasting_ones(self, sensors: Index) -> None:
        """What lasts for a burst of rows is the plant's own doing."""
        window = self._window
        for sensor in self._left_out.keys() & set(sensors.tolist()):
            left_out = self._left_out[sensor]
            if (
                self._outliers[sensor]
                and left_out[-1].update - left_out[0].update >= POLICY.outlier_burst
            ):
                kept = [sample for sample in left_out if sample.time > window.times[0]]
                rows = window.rows_at(np.array([sample.time for sample in kept]))
                for row, sample in zip(rows, kept, strict=True):
                    window.y[row, sample.column] = sample.value
                self._outliers[sensor] = False
                error = window.innovations[ESTIMATED, rows[0], kept[0].column]
                self._plant.unsettle(window, rows[0], sensor, error)
                window.filter(int(rows.min()))
            if not self._outliers[sensor]:
                del self._left_out[sensor]

    def _check_controller(self) -> None:
        """Inputs that no longer follow the law that was fitted tell nothing of the states."""
        window = self._window
        commands = window.last, slice(-len(self._plant.controlled), None)
        read = ~np.isnan(window.y[commands])
        if not read.any():
            return
        innovations = window.innovations[ESTIMATED][commands][read]
        squares = innovations**2 / window.variances[EXPECTED][commands][read]
        self._command_misfit += (
            min(squares.mean(), POLICY.live_outlier_sigmas**2) - self._command_misfit
        ) / _RECENT
        self._closed = self._command_misfit < POLICY.controller_off_sigmas**2
        if not (self._closed and squares.max() < POLICY.live_outlier_sigmas**2):
            window.y[commands] = np.nan
            window.filter(window.last)
