"""What `sysid identify` does with its flags."""

import logging
import math
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, redirect_stdout
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

import sysid
from sysid.cli import output
from sysid.cli.entries import structure_of
from sysid.cli.equations import read_equations, sensor_noise_of
from sysid.cli.json_fields import continuous_fields, fit_fields, read_model
from sysid.cli.reading import load_logs
from sysid.common.errors import InputError
from sysid.common.pace import Limit, limited
from sysid.common.tables import Section
from sysid.data.equations.equations import Equations
from sysid.data.log import Log
from sysid.data.model import Model
from sysid.data.structure import Structure
from sysid.fitting.fit import Fit
from sysid.fitting.validation import Validation
from sysid.posing.posing import state_names
from sysid.views import summary
from sysid.views.display import counted
from sysid.views.physics import continuous_sections

_OUTPUTS = ("fit.nc", "model.json", "states.csv", "samples.png", "report.html")
_ERROR_PLOT, _MATLAB = "errors.png", "model.mat"


@dataclass(frozen=True, kw_only=True)
class Request:
    """The flags, which `sysid identify --help` describes."""

    files: tuple[str, ...]
    reading: dict[str, Any]
    out: Path | None
    as_json: bool
    matlab: bool
    continuous: bool
    offset: bool
    auto: bool | None
    model_options: dict[str, Any]
    feedback: tuple[str, ...]
    no_feedback: bool
    robust: bool
    noise: str | None
    sensor_noise: tuple[str, ...]
    process_covariance: str
    equations: Path | None
    guess: tuple[str, ...]
    hold: tuple[str, ...]
    per_run: tuple[str, ...]
    sparse: bool
    hidden: int | None
    orders: list[int]
    known: tuple[str, ...]
    bounds: tuple[str, ...]
    stable: bool
    start: Path | None
    truth: Path | None
    horizon: int
    refine: bool
    backend: str | None
    plain_penalty: bool
    momentum: float | None
    max_rounds: int | None
    verbose: bool
    time_limit: float | None

    @cached_property
    def physics(self) -> Equations | None:
        if self.equations is None:
            return None
        rules = {
            name: getattr(self, name) for name in ("bounds", "known", "guess", "hold", "per_run")
        }
        return read_equations(self.equations, **rules)

    def _feedback(self, log: Log) -> bool | list[str] | None:
        if self.feedback and self.no_feedback:
            raise InputError("--feedback contradicts --no-feedback. Drop one of them.")
        if not any(self.feedback):
            return False if self.no_feedback else bool(self.feedback) or None
        # A name may hold a comma.
        rules = ([rule] if rule in log.input_names else rule.split(",") for rule in self.feedback)
        return [name.strip() for names in rules for name in names if name]

    def _structure(self, log: Log, hidden: int) -> Structure | None:
        if not (self.known or self.bounds or self.stable):
            return None
        names = {"states": state_names(log, hidden), "inputs": log.input_names}
        return structure_of(self.known, self.bounds, stable=self.stable, **names)

    def options(self, log: Log, hidden: int) -> dict[str, Any]:
        """The keywords of `identify`. The structure's size depends on `hidden`."""
        rounds = {name: getattr(self, name) for name in ("backend", "momentum", "max_rounds")}
        given = {name: value for name, value in rounds.items() if value is not None}
        return {
            "offset": self.offset,
            "noise": self.noise,
            **self.model_options,
            "feedback": self._feedback(log),
            "robust": self.robust,
            "sparse": self.sparse,
            "auto": False if self.orders else self.auto,
            "sensor_noise": sensor_noise_of(self.sensor_noise),
            "process_covariance": self.process_covariance,
            "structure": self.physics or self._structure(log, hidden),
            "relaxation": sysid.Parabolic(balanced=not self.plain_penalty, **given),
            "refine": self.refine,
            "progress": not self.verbose and sys.stderr.isatty(),
            "time_limit": self.time_limit,
        }


def identify_files(request: Request) -> tuple[Fit, bool]:
    """The fit, and whether Ctrl-C cut it short."""
    _check(request)
    logs = load_logs(request.files, request.reading)
    hidden = request.hidden or 0
    start = _matching_model(request.start, "--start", logs[0], hidden)
    truth = _matching_model(request.truth, "--truth", logs[0], hidden)
    # Whatever a solver prints is not part of the result.
    with redirect_stdout(sys.stderr), _logging(request.verbose), _hurried_by_ctrl_c() as limit:
        orders = _compare(request, logs) if request.orders else None
        if orders is not None and request.hidden is None:
            hidden = _best_order(orders)
        # A true model is of one order, so it settles that.
        open_order = request.hidden is None and not (request.truth or request.orders)
        fit = sysid.identify(
            logs,
            hidden=None if open_order else hidden,
            start=start,
            **request.options(logs[0], hidden),
        )
        check = sysid.validate(fit, logs, horizon=request.horizon)

    fields = fit_fields(fit, check)
    sections = [
        *summary.fit_sections(fit, check),
        summary.score_section(check, "Fit to the same log"),
        summary.residual_section(check),
    ]
    if request.continuous:
        try:
            fields["continuous"] = continuous_fields(fit)
            sections += continuous_sections(fit)
        except InputError as error:  # which must not cost the user the fit
            fields["continuous"] = None
            sections.append(Section("Continuous time", notes=[str(error)]))
    if orders is not None:
        fields["orders"] = orders.reset_index().to_dict("records")
        sections.append(summary.order_section(orders, hidden))
    if truth is not None:
        fields |= _errors(fit, truth)
        sections.append(_error_section(fit, fields["error"], fields["round_errors"]))
    text = output.json_text(fields) if request.as_json else output.summary_text(logs, sections)
    writers = _writers(request, fit, check, fields, orders) if request.out else {}
    cut_short = limit.cut and not fit.status.success
    output.deliver(text, request.out, writers, as_json=request.as_json, cut_short=cut_short)
    return fit, limit.expired


@contextmanager
def _hurried_by_ctrl_c() -> Iterator[Limit]:
    """The first Ctrl-C ends the search, and the second the program."""

    def hurry(*_: object) -> None:
        signal.signal(signal.SIGINT, usual)
        limit.deadline = -math.inf
        os.write(2, b"\nFinishing with the best model so far. Ctrl-C again quits at once.\n")

    usual = signal.getsignal(signal.SIGINT)
    with limited() as limit, ExitStack() as stack:
        if callable(usual) and threading.current_thread() is threading.main_thread():
            stack.callback(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, hurry))
        yield limit


@contextmanager
def _logging(verbose: bool) -> Iterator[None]:
    logger, handler = logging.getLogger("sysid"), logging.StreamHandler(sys.stderr)
    level = logger.level
    if verbose:
        logger.addHandler(handler)
        logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def _check(request: Request) -> None:
    for flag in ("orders", "stable", "start", "truth") if request.physics else ():
        if getattr(request, flag):
            raise InputError(
                f"--{flag} is for a free model, so it cannot go with --equations. Drop it; "
                "--guess, --known and --bounds say what is known of the parameters."
            )
    if (request.guess or request.hold or request.per_run) and not request.physics:
        raise InputError(
            "--per-run, --guess and --hold describe equations. Give those with --equations FILE."
        )
    if request.matlab and not request.out:
        raise InputError("--matlab writes model.mat into the folder of --out. Give --out DIR.")
    if request.truth and (request.hidden or request.orders):
        raise InputError(
            "Error (59) means nothing with hidden states, whose basis is arbitrary. Drop --truth, "
            "or drop --hidden and --orders."
        )
    if request.auto and request.orders:
        raise InputError("--auto chooses the order itself, so it cannot go with --orders.")
    if request.start and request.orders:
        raise InputError("--start is a model of one order, so it cannot go with --orders.")
    if request.out:
        names = list(_OUTPUTS)
        if request.truth:
            names.append(_ERROR_PLOT)
        if request.matlab:
            names.append(_MATLAB)
        models = [path for path in (request.start, request.truth, request.equations) if path]
        output.check_folder(request.out, names, [*request.files, *models])


def _matching_model(path: Path | None, flag: str, log: Log, hidden: int) -> Model | None:
    if path is None:
        return None
    model = read_model(path, flag)
    ours = (state_names(log, hidden), log.input_names)
    for kind, theirs, names in zip(
        ("states", "inputs"), (model.state_names, model.input_names), ours, strict=True
    ):
        if len(theirs) != len(names) or (theirs != names and set(theirs) == set(names)):
            raise InputError(
                f"The model of {flag} has the {kind} {list(theirs)}, but the fit would have "
                f"{list(names)}. Choose the same channels in the same order."
            )
    return model


def _compare(request: Request, logs: Sequence[Log]) -> pd.DataFrame:
    options = {hidden: request.options(logs[0], hidden) for hidden in request.orders}
    return pd.concat(sysid.compare_orders(logs, hidden=[k], **options[k]) for k in options)


def _best_order(orders: pd.DataFrame) -> int:
    failed = [not sysid.Status(status).success for status in orders["status"]]
    return int(orders.assign(failed=failed).sort_values(["failed", "bic"]).index[0])


def _errors(fit: Fit, truth: Model) -> dict[str, Any]:
    rounds = zip(fit.history["A"].to_numpy(), fit.history["B"].to_numpy(), strict=True)
    return {
        "error": sysid.model_error(fit.model, truth),
        "round_errors": [sysid.model_error(Model(A, B), truth) for A, B in rounds],
    }


def _error_section(fit: Fit, error: float, by_round: Sequence[float]) -> Section:
    notes = [f"Round 1 left {by_round[0]:.3g}"] if by_round else []
    if len(by_round) > 1:
        notes[0] += f", and round {len(by_round)} left {by_round[-1]:.3g}"
    how = " and the refinement" if fit.settings.refine else ""
    return Section(
        f"Error (59) against the truth: {error:.3g}, after {counted(len(by_round), 'round')}{how}",
        notes=[note + "." for note in notes],
    )


def _writers(
    request: Request,
    fit: Fit,
    check: Validation,
    fields: dict[str, Any],
    orders: pd.DataFrame | None,
) -> output.Writers:
    from sysid.views.style import save_figure

    series = {"": fit.states, " stderr": fit.states_stderr}
    title = output.title_of(request.files)
    writers = dict(
        zip(
            _OUTPUTS,
            (
                fit.save,
                output.json_writer(fields),
                lambda path: output.write_series(path, fit.logs, fit.model.state_names, series),
                lambda path: save_figure(sysid.plot_samples(check), path),
                lambda path: sysid.write_report(fit, check, path, title=title, orders=orders),
            ),
            strict=True,
        )
    )
    if request.matlab:
        writers[_MATLAB] = fit.to_matlab
    if request.truth:
        refined = fields["error"] if fit.settings.refine else None
        figure = sysid.plot_errors(fields["round_errors"], refined=refined)
        writers[_ERROR_PLOT] = lambda path: save_figure(figure, path)
    return writers
