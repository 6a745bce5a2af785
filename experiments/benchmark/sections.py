"""The benchmark's tables, by name."""

import sysid
from experiments.benchmark import (
    column,
    effects,
    feedback,
    feedback_figure,
    glitches,
    hard,
    in_use,
    modes,
    nonlinear,
    nonlinear_starts,
    physical,
    plants,
    reading,
    real_logs,
    release,
    scale,
    speed,
    trust,
)
from sysid.common.threads import cores

SECTIONS = {
    "release": release.side_by_side,
    "passes": release.against_flops,
    "round": speed.one_round,
    "paper-case": speed.paper_case,
    "noisy": speed.noisy_logs,
    "rows": scale.many_rows,
    "states": scale.many_states,
    "noisy-100": scale.noisy_hundred,
    "hard": hard.clean,
    "hard-noisy": hard.noisy,
    "starts": hard.ablation,
    "logs": real_logs.with_gaps,
    "hidden": real_logs.with_hidden_states,
    "plants": plants.at_listed_orders,
    "auto": plants.automatic,
    "modes": modes.without_the_order,
    "effects": effects.stated,
    "effects-found": effects.found,
    "false-delays": effects.false_delays,
    "wood-berry": column.wood_berry,
    "causes": effects.named,
    "glitches": glitches.clean,
    "glitches-16": glitches.papers_size,
    "glitches-noisy": glitches.noisy,
    "coverage": trust.coverage,
    "wrong-noise": trust.wrong_noise,
    "bands": trust.bands,
    "optimum": trust.against_true_start,
    "feedback": feedback.under_lqr,
    "feedback-figure": feedback_figure.errors,
    "controllers": feedback.controllers,
    "open-loop": feedback.false_alarms,
    "real-loops": feedback.measured,
    "physical": physical.recovery,
    "physical-speed": physical.against_statsmodels,
    "nonlinear": nonlinear.simulated,
    "nonlinear-logs": nonlinear.measured,
    "nonlinear-scipy": nonlinear.against_scipy,
    "nonlinear-rounds": nonlinear_starts.against_the_rounds,
    "dead-times": nonlinear.dead_times,
    "random-times": in_use.random_times,
    "uneven-8": in_use.uneven_beside_a_grid,
    "cycler": in_use.cycler,
    "outages": in_use.outages,
    "sparse": in_use.sparse,
    "draws": in_use.draws,
    "observer": in_use.observer,
    "reading": reading.against_pandas,
    "long-files": reading.long_files,
}
PICTURES = {"glitches": glitches.plot, "feedback-figure": feedback_figure.plot}
ALONE = ("release",)  # timed by the clock, so nothing else may run


def measured(name):
    sysid.identify(sysid.lqr_case(n=2, m=1, steps=101, sensor_noise=0.01).log)  # compile first
    with cores(1):
        return list(SECTIONS[name]())


def needs_data(name):
    of_logs = SECTIONS[name].__module__ in (real_logs.__name__, plants.__name__, modes.__name__)
    return of_logs or SECTIONS[name] in (feedback.measured, nonlinear.measured, in_use.cycler)
