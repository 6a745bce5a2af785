"""Every rule of thumb by which a fit judges a log, with its reason.

Most tests take their limit from one of the three rates at the top. Budgets of work and tolerances
of rounding judge nothing, and stay with their code.
"""

from dataclasses import dataclass

from scipy.special import chdtri


@dataclass(frozen=True)
class Policy:
    # The chance that a test blames a right model, or calls any sample of a sound log a glitch.
    false_alarm: float = 1e-4
    # The chance that a right model costs a closer look, which then has the last word.
    suspicion: float = 0.01
    # The level of intervals. A richer form must be as probable as this, against a simpler one.
    confidence: float = 0.95

    # Standard errors at which one thing that was asked about is clearly off.
    sigmas: float = 3.0
    # A long log makes the faintest correlation significant, so it must also explain 1%.
    sizeable: float = 0.1
    # With fewer equations for each unknown than this, the noise itself gets fitted.
    spare: int = 2
    # Parts of a log whose scatter is measured: few, so that each outlasts the residuals' memory.
    blocks: int = 12
    # A mode that decays or turns by no more than this over a run can pass for drift.
    slow_turns: float = 8.0
    # The BIC that levels pay, for each sensor, to take any path. A mode draws its ramp for nothing.
    level_price: float = 60.0
    # Nats a sample that an oscillation between the samples can gain from a wrong noise model.
    unseen_luck: float = 0.05
    # The share of a model's simulation error that a rival must get below: a little if the residuals
    # reject the model, and much if they do not, since chance then favours one of several.
    clearly: float = 0.95
    grossly: float = 0.8
    # Growth over a run past which a simulation shows only the instability.
    runaway: float = 1e3

    # Scaled entries are of order 1. Beyond this they mostly cancel, and pay a Cauchy prior.
    fence: float = 2.0
    # Standard errors of a scaled entry that leave it loose, and that say nothing of it.
    vague: float = 0.5
    useless: float = 30.0
    # The same for a named parameter, over its own size: a factor of 150 for one that is a scale.
    useless_share: float = 5.0
    # The factor by which errors, or noises, must change to be worth a word or a new search.
    marked: float = 2.0

    # Samples on each side that show what is usual near one.
    neighbours: int = 8
    # Samples in a row beyond which an excursion is the plant's own, and a repeat may be a freeze.
    burst: int = 5
    # Robust standard deviations that no plant moves by, however long it lasts.
    absurd: float = 1000.0
    # Times the samples on the next values that a clipped sensor piles on its extreme one.
    pile: float = 5.0
    # A sensor that repeats under this share of its values, yet often turns, is too noisy to repeat.
    rarely: float = 0.05
    # The share of a miss that goes on, of moves that it follows, or of samples that turn, which
    # makes that the log's habit.
    habit: float = 0.25
    # A coarse sensor's steps that rounding and a flickering last digit can cause.
    flicker: float = 2.5
    # The RMS miss, in such steps, that is only their rounding, which alone leaves 0.29.
    rounding: float = 0.35
    # Times what chance allows, by which a model that is wrong can miss a sound sample.
    if_wrong: float = 2.5

    @property
    def odds(self) -> float:
        """Against each addition to a form, before the log is seen."""
        return self.confidence / (1 - self.confidence)

    @property
    def plausible(self) -> float:
        """Nats below the optimum at the end of an interval, by Wilks's theorem."""
        return float(chdtri(1, 1 - self.confidence)) / 2


POLICY = Policy()
ONE_ERROR = 0.5  # nats at one standard error: optima that are closer than this fit alike
