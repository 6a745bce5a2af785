import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import sysid
from sysid.common.netcdf import save_dataset

VERSION_1 = Path(__file__).parents[1] / "fixtures" / "fit-v1.nc"
VERSION_2 = VERSION_1.with_name("fit-v2.nc")


def assert_same(one, other):
    """Field by field, so that a field added to Fit and not saved fails here."""
    if dataclasses.is_dataclass(one):
        assert type(one) is type(other)
        for field in dataclasses.fields(one):
            assert_same(getattr(one, field.name), getattr(other, field.name))
    elif isinstance(one, tuple):
        assert isinstance(other, tuple)
        for pair in zip(one, other, strict=True):
            assert_same(*pair)
    elif isinstance(one, xr.Dataset):
        xr.testing.assert_identical(one, other)
    elif isinstance(one, np.ndarray):
        np.testing.assert_array_equal(one, other, strict=True)
    else:
        assert one == other or (np.isnan(one) and np.isnan(other))


def assert_round_trip(fit, folder):
    fit.save(folder / "fit.nc")
    loaded = sysid.load(folder / "fit.nc")
    assert_same(fit, loaded)
    assert loaded.status is fit.status
    assert repr(loaded) == repr(fit)
    return loaded


@pytest.fixture(scope="module")
def log():
    return sysid.lqr_case(n=2, m=1, steps=60, every=2, sensor_noise=0.01).log


@pytest.mark.parametrize(
    ("file", "kind", "value", "stderr"),
    [
        ("matrices", "matrices", -2.118870350, 0.0225065),
        ("exact-times", "matrices at exact times", 0.923299680, 0.0231651),
        ("rates", "rates", 0.924095736, 0.0232855),
        ("equations", "equations", -2.125405712, 0.0206911),
    ],
)
def test_version_4_stays_readable(file, kind, value, stderr, tmp_path):
    """Two tanks in series, with the forecast that each fit gave before it was saved."""
    fit = sysid.load(VERSION_1.with_name(f"fit-v4-{file}.nc"))
    ahead = fit.forecast(np.ones((4, 1))).isel(time=-1, state=1)
    assert fit.fitted.kind == kind
    assert ahead.value.item() == pytest.approx(value, rel=1e-6)
    assert ahead.stderr.item() == pytest.approx(stderr, rel=1e-3)
    assert_round_trip(fit, tmp_path)


def test_version_3_stays_readable(tmp_path):
    """A lag under u = −1.5 y − 0.12 Σy with dither, beside a logged set point."""
    fit = sysid.load(VERSION_1.with_name("fit-v3.nc"))
    found = fit.controller
    assert (found.inputs, fit.settings.feedback) == (("u1",), ("u1",))
    saved = [found.K[0, 0], found.Ki[0, 0], found.feedforward[0, 1], found.dither[0]]
    np.testing.assert_allclose(
        saved, [-1.447122493, -0.1207467766, 1.461624283, 0.1893485152], rtol=1e-8
    )
    assert sysid.validate(fit, fit.logs).whiteness_p[0] > 0.01
    assert_round_trip(fit, tmp_path)


def test_a_flow_of_version_3_stays_readable(tmp_path):
    """Two runs of a tank with a root, a late pump, uneven times and a limit."""
    fit = sysid.load(VERSION_1.with_name("fit-v3-flow.nc"))
    np.testing.assert_allclose(
        fit.parameters.value[["L", "k", "a[0]", "a[1]"]],
        [1.279188689, 0.4962528244, 0.397017266, 0.5953762079],
        rtol=1e-8,
    )
    np.testing.assert_allclose(fit.derived.value, [1.249952753, 0.8335113459], rtol=1e-8)
    np.testing.assert_allclose(fit.simulate(fit.logs[0])[-1], [2.272315091], rtol=1e-6)
    assert [run.limits for run in fit.logs] == [{"h": (None, 4.5)}, {}]
    assert sysid.validate(fit, fit.logs).simulation_fit[0] > 95
    assert_round_trip(fit, tmp_path)


def test_version_2_stays_readable(tmp_path):
    """Two runs of 2/((10s + 1)(3s + 1)), one step late, with baselines and a glitch."""
    fit = sysid.load(VERSION_2)
    model, asked = fit.model, fit.settings
    for found, saved in (
        (fit.parameters.value, [9.990459291, 2.001683172, 2.991400756]),
        (fit.parameters.loc["K"], [2.001683172, 0.005827756286, 1.990060079, 2.013306266]),
        (model.A, [0.8185743934, 0.1308444858, 0.0, 0.51243413]),
        (
            [model.D[0], fit.stderr.D[0], model.sensor_offset],
            [0.03619689697, 0.0002189336464, 0.5012508124],
        ),
        (fit.continuous().stderr.B, [0.0, 0.009840337127]),
        (fit.levels[[0, 60]], [-0.4918485085, -0.4136866772]),
    ):
        np.testing.assert_allclose(np.ravel(found), saved, rtol=1e-8)
    assert (model.state_names, model.hidden, list(model.delay)) == (("T (°C)", "h"), 1, [1])
    assert np.flatnonzero(fit.outliers).tolist() == [90]
    assert (asked.baselines, asked.sensor_noise) == (True, {"T (°C)": 0.01})
    assert asked.equations == sysid.Equations(
        "dT/dt = (h - T)/slow\ndh/dt = (K*Q - h)/fast",
        bounds={"fast": (None, 6)},
        guess={"K": 1},
        hold="linear",
    )
    assert (str(fit.logs[1].start), fit.logs[1].time_unit) == ("2024-03-02 09:00:00", "s")
    assert sysid.validate(fit, fit.logs).simulation_fit[0] > 95
    assert_round_trip(fit, tmp_path)


def test_saved_equations_are_parsed_and_never_run(tmp_path):
    dataset, mark = xr.load_dataset(VERSION_2), tmp_path / "ran"
    asked = json.loads(dataset.attrs["settings"])
    asked["equations"]["text"] = f"dT/dt = open({str(mark)!r}, 'w')"
    changed = dataset.assign_attrs(settings=json.dumps(asked))
    save_dataset(tmp_path / "fit.nc", changed, kind="fit", version=2)
    with pytest.raises(sysid.InputError, match="damaged: Line 1 of the equations"):
        sysid.load(tmp_path / "fit.nc")
    assert not mark.exists()


def test_version_1_stays_readable():
    fit = sysid.load(VERSION_1)
    model, (first, second) = fit.model, fit.logs
    close = {"rtol": 1e-8, "atol": 0}
    A = [[0.816843962822, 0.184992385296], [-0.033089893478, 0.485621518914]]
    np.testing.assert_allclose(model.A, A, **close)
    np.testing.assert_allclose(model.B, [[0, 0], [1.6204708899, 0]], atol=1e-10)
    np.testing.assert_allclose(model.offset, [0.187509110078, 0.020351188611], **close)
    np.testing.assert_allclose(fit.stderr.B, [[0, np.inf], [9.410872251445e-05, np.inf]], **close)
    np.testing.assert_allclose(fit.states[2], [1.097232342827, 1.590416890536], **close)
    np.testing.assert_allclose(fit.states_stderr[2], [0.009023670095, 0.012598446593], **close)
    np.testing.assert_allclose(fit.sensor_variance, [0.000301120964], **close)
    np.testing.assert_allclose(fit.history.objective[-1], 1.665589292804, **close)
    np.testing.assert_allclose(fit.history.A[0, 0], [0.843135550331, 0.526107990989], **close)
    assert (model.state_names, model.input_names) == (("=T (°C)", "hidden1"), ("Q $1$", "idle"))
    assert (model.dt, model.hidden, fit.start) == (0.5, 1, "subspace")
    assert (fit.status, fit.identifiable) == (sysid.Status.UNIDENTIFIABLE, False)
    assert fit.warnings[0].startswith("Input 'idle' is constant")
    assert (fit.equations, fit.unknowns) == (48, 6)
    assert (fit.log_likelihood, fit.bic) == (123.02606797526266, -218.39342992045533)
    assert (len(first.states), len(second.states)) == (40, 25)
    assert second.notes == ("Run 2 was simulated.",)
    np.testing.assert_array_equal(second.states[:3, 0], [1.008, 0.982, np.nan])
    np.testing.assert_array_equal(second.inputs[0], [0.78, 1])
    relaxation = sysid.Parabolic(backend="structured", balanced=True, momentum=0.25, max_rounds=7)
    structure = sysid.Structure(B=[[0, np.nan], [np.nan, np.nan]], A_bounds=(-2, None), stable=True)
    assert (fit.settings.noise, fit.settings.relaxation) == ("measurement", relaxation)
    assert_same(fit.settings.structure, structure)
    assert sysid.validate(fit, second).simulation_fit[0] > 90


def test_hidden_states_and_infinite_variances_come_back(tmp_path):
    assert np.isinf(assert_round_trip(sysid.load(VERSION_1), tmp_path).covariance).any()


def test_rounds_and_every_setting_come_back(log, tmp_path):
    structure = sysid.Structure(
        A=[[np.nan, 0.1], [np.nan, np.nan]], A_bounds=(None, 5), B_bounds=([[-9], [np.nan]], 9)
    )
    rounds = sysid.Parabolic(backend="clarabel", momentum=np.float32(0.5), max_rounds=np.int64(2))
    options = {"offset": False, "noise": "process", "refine": False}
    fit = sysid.identify(log, structure=structure, relaxation=rounds, **options)
    assert assert_round_trip(fit, tmp_path).history.sizes["round"] == 2


def test_no_inputs_and_no_rounds_come_back(log, tmp_path):
    start = sysid.Model(0.5 * np.eye(2))
    fit = sysid.identify(sysid.Log(log.states), start=start)
    fit = dataclasses.replace(fit, history=fit.history.isel(round=slice(0)))
    assert assert_round_trip(fit, tmp_path).history.B.shape == (0, 2, 0)


def test_many_runs_keep_their_lengths_steps_and_notes(log, tmp_path):
    runs = [
        sysid.Log(log.states[:size], log.inputs[:size], 1 + size / 1e4, notes=["a"] * (size % 3))
        for size in range(3, 40)
    ]
    assert_round_trip(sysid.identify(runs, start=sysid.Model(np.eye(2), [[1], [1]])), tmp_path)


@settings(max_examples=5)
@given(st.lists(st.text(), min_size=4, max_size=4, unique=True))
def test_any_text_comes_back(tmp_path_factory, texts):
    fit, (a, b, c, d) = sysid.load(VERSION_1), [f"\0{text}." for text in texts]
    model = sysid.Model(
        fit.model.A, fit.model.B, dt=0.5, hidden=1, state_names=[a, b], input_names=[c, d]
    )
    notes = [*texts, "from caf\udce9.csv"]  # as Python spells a file name that is not UTF-8
    names = {"state_names": [a], "input_names": [c, d], "notes": notes}
    renamed = dataclasses.replace(
        fit,
        model=model,
        warnings=tuple(texts),
        logs=tuple(sysid.Log(log.states, log.inputs, 0.5, **names) for log in fit.logs),
        history=fit.history.assign_coords(next_state=[a, b], state=[a, b], input=[c, d]),
    )
    assert_round_trip(renamed, tmp_path_factory.mktemp("text"))


def test_other_programs_can_read_and_copy_the_file(tmp_path):
    dataset = xr.load_dataset(VERSION_1)
    assert dataset.B.sel(next_state="hidden1", input="Q $1$") == pytest.approx(1.6204708899)
    assert json.loads(dataset.attrs["settings"])["hidden"] == 1
    dataset.to_netcdf(tmp_path / "copy.nc", engine="h5netcdf")
    assert_same(sysid.load(tmp_path / "copy.nc"), sysid.load(VERSION_1))


@pytest.mark.parametrize(
    ("change", "version", "message"),
    [
        (lambda d: d, 5, "format version 5, which is newer"),
        (lambda d: d.drop_vars("A"), 1, "damaged: it lacks 'A'"),
        (lambda d: d.isel(entry=slice(3)), 1, "damaged: the sizes"),
        (lambda d: d.isel(step=slice(50)), 1, "damaged: the sizes"),
        (lambda d: d.assign_attrs(settings="{"), 1, "damaged"),
        (lambda d: d.assign_attrs(status="fine"), 1, "damaged: 'fine'"),
        (lambda d: d.assign(A=d.A * np.nan), 1, "damaged: A holds NaN"),
    ],
)
def test_a_newer_or_inconsistent_file_is_refused(tmp_path, change, version, message):
    path = tmp_path / "fit.nc"
    save_dataset(path, change(xr.load_dataset(VERSION_1)), kind="fit", version=version)
    with pytest.raises(sysid.InputError, match=message):
        sysid.load(path)


def test_a_file_cut_short_is_refused(tmp_path):
    (tmp_path / "fit.nc").write_bytes(VERSION_1.read_bytes()[:20_000])
    with pytest.raises(sysid.InputError, match="cut short"):
        sysid.load(tmp_path / "fit.nc")
