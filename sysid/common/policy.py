"""Every rule of thumb by which a fit judges a log. Each has one meaning, and its reason.

Most tests take their limit from one of the rates at the top. Budgets of work and tolerances of
rounding judge nothing, and stay with their code. "Sigmas" are standard deviations, and "nats" are
differences of log L.
"""

from dataclasses import dataclass

from scipy.special import chdtri


@dataclass(frozen=True)
class Policy:
    # ---- Statistical tests

    # The chance that a test blames a right model, or calls any sample of a sound log an outlier.
    false_alarm: float = 1e-4
    # The chance that a right model costs a closer look, which then has the last word.
    screening_level: float = 0.01
    # The expected share of true zeros among the entries that a sparse fit keeps.
    false_discovery: float = 0.01
    # The level of intervals. A richer structure must be as probable as this, against a simpler one.
    confidence: float = 0.95
    # Standard errors at which a single estimate clearly differs from a given value.
    significant_sigmas: float = 3.0
    # A long log makes the faintest correlation of the residuals significant, so it must explain 1%.
    residual_correlation: float = 0.1
    # With fewer equations for each unknown than this, the noise itself gets fitted.
    equations_per_unknown: int = 2
    # So few samples of a sensor, a run or a part of the log do not show what is usual there.
    fewest_samples: int = 8
    # Parts of a log whose scatter is measured: few, so that each outlasts the residuals' memory.
    blocks: int = 12

    # ---- Model structure

    # A mode whose |pole − 1| times the rows of a run is no more than this can pass for drift.
    slow_mode: float = 8.0
    # The BIC for each sensor that drift pays to take any path. A slow mode draws its ramp for free.
    drift_bic: float = 60.0
    # The share of each sensor's variance that a model leaves, at which it hardly explains anything.
    unexplained_variance: float = 0.75
    # The share of what a jump in a state explains from which a step of level is worth a fit.
    suspect_step_share: float = 0.5
    # The relative difference below which two models' responses to the inputs are the same plant's.
    response_difference: float = 0.1
    # Nats a sample that an aliased oscillation can gain from a wrong noise model.
    alias_nats: float = 0.05
    # Growth over a run past which a simulation shows only the instability.
    runaway_growth: float = 1e3
    # A delay is worth a fit if its regression explains within this factor of the best one's.
    delay_peak_ratio: float = 2.0
    # The factor by which leaving out a delay's first rows may shrink the input's variance.
    lead_in_variance_ratio: float = 2.0
    # Times its first guess that a dead time may turn out to be, so an unlogged input still acts.
    dead_time_margin: float = 2.0
    # Steps by which an input's dead times to two sensors must differ, for one delay not to serve.
    distinct_dead_times: float = 0.5
    # Times a free model's innovation variance that screened paths may have, and be worth a fit.
    path_screen_ratio: float = 1.2
    # The share of its gain within which a step response has not yet begun.
    flat_response: float = 0.02
    # Half-widths of its interval within which a pole slower than the log may be an integrator.
    integrator_margin: float = 2.0

    # ---- Cross-validation

    # The ratio of two models' errors below which one is clearly better. Above it they tie.
    clear_error_ratio: float = 0.95
    # The ratio that overrules a model with sound residuals, since chance favours one of several.
    decisive_error_ratio: float = 0.8
    # The ratio for each state, by which a higher order must simulate the fitted rows better.
    state_error_ratio: float = 0.9
    # A model with drift has its error divided by this, as a simulation hands it each block's trend.
    drift_handicap: float = 0.8
    # Nats a sample within which another optimum of the likelihood is worth cross-validating.
    near_optimum_nats: float = 0.15
    # Times the prediction error at which a simulation shows that disturbances cover for a model.
    simulation_error_ratio: float = 2.0
    # The scaled RMS simulation error that is too small to be worth an output-error fit.
    negligible_simulation_error: float = 0.1

    # ---- Estimates and their errors

    # Scaled entries are of order 1. Beyond this they mostly cancel, and pay a Cauchy prior.
    cauchy_threshold: float = 2.0
    # The scaled RMS residual below which a descent may be on its way to an exact fit.
    maybe_clean_rms: float = 0.01
    # The difference in a scaled entry at which two such descents are at different optima.
    distinct_entries: float = 0.5
    # The standard error of a scaled entry that is a good part of any value that it could have.
    loose_stderr: float = 0.5
    # The standard error of a scaled entry at which the log says nothing of it.
    undetermined_stderr: float = 30.0
    # The same for a named parameter, over its own size: a factor of 150 for one that is a scale.
    undetermined_relative_stderr: float = 5.0
    # The distance in θ at which a parameter has run off to zero or infinity: the same factor.
    far_parameter: float = 5.0
    # The correlation above which undetermined parameters trade, and so are named together.
    parameter_correlation: float = 0.1
    # Standard errors out to which the likelihood is profiled, which covers the usual intervals.
    profile_sigmas: float = 3.0
    # Times its estimate that a noise's posterior mean must be, for the errors to be redone.
    noise_allowance_ratio: float = 2.0
    # The factor by which a flat likelihood must widen a standard error to be worth a warning.
    widening_ratio: float = 2.0

    # ---- Feedback

    # Rows for which an input stands still in manual, as it never does under a linear controller.
    manual_rows: int = 5
    # An input under control spends this share of the log off its limits and out of manual, and
    # repeats less than it.
    automatic_share: float = 0.25
    # Rows on an input's extreme value that show a limit, since noise never repeats a value.
    saturation_rows: int = 5
    # The share of its RMS innovation that a controller leaves of an input that it fully explains.
    unexplained_input: float = 0.1
    # The scaled gain beyond which a controller may be feedthrough, run backwards.
    large_controller_gain: float = 2.0
    # The ratio of their BIC gains above which a controller and feedthrough mimic each other.
    feedthrough_tie_ratio: float = 0.95
    # The share that a controller must reach of the BIC gain of one that saw only logged samples.
    controller_gain_share: float = 0.8
    # The factor within which the dither's variance matches on a log that the same controller ran.
    controller_variance_ratio: float = 2.0
    # The RMS of the recent standardised input residuals at which the controller is taken to be off.
    controller_off_sigmas: float = 2.0

    # ---- Outliers

    # Sigmas at which a residual is suspect. While searching, it is safer to leave out too much.
    suspect_sigmas: float = 3.0
    # Sigmas at which the observer leaves a sample out at once. A sound one never reaches them.
    live_outlier_sigmas: float = 6.0
    # Robust sigmas that no plant moves by, however long it lasts.
    impossible_sigmas: float = 1000.0
    # A sensor whose median residual is under so many of the model's sigmas has no noise of its own.
    exact_sensor_sigmas: float = 0.1
    # Samples in a row beyond which an excursion is the plant's own.
    outlier_burst: int = 5
    # Samples on each side of one whose residuals show what is usual near it.
    half_window: int = 8
    # The share of a deviation that must go on into the next sample, for the plant to have moved.
    persisting_share: float = 0.25
    # Rows after an input's move within which a deviation may be the plant's reaction to it.
    reaction_rows: int = 2
    # The factor within which deviations are so alike in size that they likely share a cause.
    like_size_ratio: float = 2.0
    # Samples for each unknown below which a single one may be all that shows a parameter.
    short_log_samples: int = 20
    # The share of an input's large moves that deviations must follow, to be the plant's reaction.
    reaction_share: float = 0.25
    # Times what chance allows, by which a wrong model can be off at a sound sample.
    wrong_model_margin: float = 2.5
    # The factor by which outliers must inflate the noise's variance to have misled the multistart.
    restart_noise_ratio: float = 2.0
    # The shift of a scaled entry at which the outliers that remain still decide the model.
    outlier_bias: float = 0.1

    # ---- Frozen, clipped, coarse and wrapped sensors

    # Equal samples in a row from which a sensor may have frozen; chance gives shorter repeats.
    freeze_samples: int = 5
    # The RMS of standardised residuals beyond which repeats are not what the sensor should read.
    stuck_sigmas: float = 2.0
    # A sensor that repeats under this share of its values is too restless to repeat by chance...
    repeat_share: float = 0.05
    # ...if it also reverses at this share of its moves, as noise does and a smooth signal does not.
    turning_share: float = 0.25
    # Times the samples on the next values that a clipped sensor piles on its extreme one.
    clipping_ratio: float = 5.0
    # A channel with no more distinct values than this is a switch, whose extremes are no limits.
    fewest_levels: int = 8
    # A coarse sensor's steps that rounding and a flickering last digit can cause.
    flicker_steps: float = 2.5
    # The RMS residual, in such steps, that is only their rounding, which alone leaves 0.29.
    rounding_rms: float = 0.35
    # The share of a turn that an angle's typical move stays under, as it wraps round.
    wrap_move_share: float = 0.1
    # Times its largest ordinary move that an angle can move as it wraps round.
    wrap_move_ratio: float = 2.0

    # ---- Interpolated and smoothed samples

    # The least share of samples that filling in every other row makes, in runs of any length.
    filled_share: float = 1 / 3
    # Steps of the rounding that a corner must exceed. A smooth curve's chords make up to 4.
    corner_steps: float = 6.0
    # The negative correlation that shows a moving mean: 1/2, less what rounding and the plant add.
    moving_mean_mark: float = 0.3
    # The share of a differenced noise's size that its past leaves unexplained: at least 0.3.
    unforeseen_noise: float = 0.15
    # A log with fewer whole windows of a moving mean cannot spare the samples that overlap them.
    fewest_windows: int = 20

    @property
    def odds(self) -> float:
        """Against each addition to a model structure, before the log is seen."""
        return self.confidence / (1 - self.confidence)

    @property
    def interval_nats(self) -> float:
        """Nats below the optimum at the end of an interval, by Wilks's theorem."""
        return float(chdtri(1, 1 - self.confidence)) / 2


POLICY = Policy()
ONE_ERROR = 0.5  # nats at one standard error: optima that are closer than this fit alike
