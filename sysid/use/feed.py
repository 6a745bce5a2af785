"""Live rows from a source that fills in or smooths its samples, as the fitted log's did."""

from collections import deque

import numpy as np

from sysid.common.checks import Array, Index
from sysid.diagnostics.preprocessing import preprocessing
from sysid.posing.rows import leads
from sysid.result.record import FitRecord


class Feed:
    """Passes on the samples that the fit would have used. It can look only back."""

    def __init__(self, fit: FitRecord) -> None:
        found = preprocessing(fit.logs, fit.settings, may_add=False)
        self._held = [k for k, fill in found.fills.items() if fill.held]
        self._rounding = {k: fill.rounding for k, fill in found.fills.items() if not fill.held}
        self._spacing, self._leads = found.spacing, leads(fit.settings, fit.model.sensor_names)
        self.sifts = bool(found.fills or found.spacing)
        rows = max(int(self._leads.max()) + 1, 3)
        self._rows = deque([np.full(len(self._leads), np.nan)] * rows, maxlen=rows)
        self._times = deque([np.nan] * 3, maxlen=3)
        self._on_line = dict.fromkeys(self._rounding, False)
        self._last_mean = dict.fromkeys(self._spacing, -np.inf)  # its time

    def sifted(self, values: Array, time: float) -> tuple[Array, Index]:
        """The samples to take at this row, and the rows since each was given."""
        rows, times = self._rows, self._times
        rows.append(values.copy())
        times.append(time)
        taken, ages = values.copy(), np.zeros(len(values), dtype=np.intp)
        for k in self._held:
            if values[k] == rows[-2][k]:
                taken[k] = np.nan

        share = (times[1] - times[0]) / (times[2] - times[0])
        bends = rows[-2] - rows[-3] - share * (values - rows[-3])
        for k, rounding in self._rounding.items():
            on_line = abs(bends[k]) <= rounding
            if on_line:
                taken[k] = np.nan
            elif self._on_line[k]:  # only now does the line's end show
                taken[k], ages[k] = rows[-2][k], 1
            self._on_line[k] = on_line

        for k, spacing in self._spacing.items():
            # A centred mean waits for its window to end.
            mean = rows[-1 - self._leads[k]][k]
            taken[k] = np.nan
            if time - self._last_mean[k] >= spacing and not np.isnan(mean):
                taken[k], self._last_mean[k] = mean, time
        return taken, ages
