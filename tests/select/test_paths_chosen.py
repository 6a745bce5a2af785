"""Late sensors and paths, from `identify` to the step table."""

from numpy.testing import assert_allclose

import sysid
from experiments.benchmark.column import WOOD_BERRY, column_log
from tests.select.test_paths import tanks_log


def test_the_column_gets_each_dead_time(tmp_path):
    fit = sysid.identify(column_log(1), auto=True)
    table = fit.step_table()
    assert (fit.status, fit.warnings) == (sysid.Status.CONVERGED, ())
    assert_allclose(table.dead_time, WOOD_BERRY["dead_time"].ravel(), atol=1)
    assert_allclose(table.gain, WOOD_BERRY["gain"].ravel(), rtol=0.1)
    assert fit.model.state_names[:2] == ("top", "bottom")
    assert fit.choice.flags == "--equations FILE"
    fit.save(tmp_path / "column.nc")
    assert sysid.load(tmp_path / "column.nc").step_table().equals(table)


def test_a_late_laboratory_is_chosen():
    fit = sysid.identify(tanks_log([0, 3]), auto=True, hidden=0)
    assert (fit.settings.delay, fit.delay_intervals) == ({"lab": 3}, {"lab": (3, 3)})
