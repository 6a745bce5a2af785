"""Quick tests of the residuals, which decide whether it is worth looking for a cause."""

from dataclasses import dataclass

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.special import chdtrc, ndtr

from sysid.common.checks import Array, Mask
from sysid.common.policy import POLICY
from sysid.likelihood.modes import integrates, runs_away
from sysid.likelihood.residuals import autocorrelation, coloured, following_inputs
from sysid.posing.direct import fold
from sysid.posing.problem import Problem

_BLOCKS = 8  # of a single run, whose means show a drift
_LAGS_OF_INPUT = 4  # of its own past, beyond which what an input does is news
_MOST_EQUATIONS = 20_000


@dataclass(frozen=True, eq=False)
class Symptoms:
    coloured: Mask  # the sensors whose residuals are clearly not white
    following: Mask  # (sensors, inputs) where they clearly follow an earlier input
    faintly_coloured: bool
    suspicious: bool  # of anything

    @property
    def rejected(self) -> Mask:
        return self.coloured | self.following.any(axis=1)


def symptoms(problem: Problem, residuals: Array, A: Array, *, black_box: bool) -> Symptoms:
    """A `black_box` model can hide a fault from every test, in a slow pole or huge entries."""
    with np.errstate(all="ignore"):
        whiteness = _any(autocorrelation(residuals)[1])
        # An unstable plant has a controller, whose input rightly moves with its own row's residual.
        lags = slice(int(runs_away(problem, A)), max(problem.step_in_run.max() // 3, 1) + 1)
        lagging = _lagging(np.nan_to_num(residuals), _news(problem), lags)
        least = min(whiteness, lagging, _shifting(problem, residuals))
        found = coloured(residuals), following_inputs(problem, residuals)
    odd = black_box and (integrates(problem, A, POLICY.slow_turns) or strained(problem, A))
    suspicious = 3 * least < POLICY.suspicion or found[1].any() or odd  # the least of three
    return Symptoms(*found, whiteness < POLICY.suspicion, bool(suspicious))


def strained(problem: Problem, A: Array) -> bool:
    """Whether it has huge entries that cancel, as when measured states rebuild a missing one."""
    return bool(np.abs(A).max() > POLICY.fence and not runs_away(problem, A))


def direct_in_a_loop(problem: Problem, theta: Array, residuals: Array) -> bool:
    """Whether a direct term may describe a controller.

    An input that moves between rows also seems to answer the samples. But its D has the sign of its
    effect on the next row, where a controller's opposes that. A plant's D is also the same for
    every move, where a controller's holds for the small ones and not for those of the set point.
    """
    D, B = theta[:, problem.of_D], fold(problem, theta)[:, problem.of_B]
    news = _news(problem)[:, np.sum(D * B, axis=0) < POLICY.sizeable * np.sum(D * D, axis=0)]
    directions = np.sign(news - np.median(news, axis=0))
    return _moves_with(news, residuals, (1, 2)) or _moves_with(directions, residuals, (0,))


def answering(problem: Problem, residuals: Array) -> bool:
    """Whether the inputs answer earlier surprises, as a controller's do."""
    return _moves_with(_news(problem), residuals, (1, 2))


def _moves_with(news: Array, residuals: Array, lags: tuple[int, ...]) -> bool:
    """Each sum is set against its own spread, since an input's news may be a few large steps."""
    earlier = [np.roll(np.nan_to_num(residuals), lag, 0) for lag in lags]
    with np.errstate(all="ignore"):
        scores = [(e.T @ news) / np.sqrt((e * e).T @ news**2) for e in earlier]
    return _any(2 * ndtr(-np.abs(scores))) < POLICY.suspicion


def _news(problem: Problem) -> Array:
    """What each input does that its own past does not foretell."""
    news, rows = np.zeros((len(problem.row), problem.m)), problem.step_in_run >= _LAGS_OF_INPUT
    for j, u in enumerate(problem.drive[:, : problem.m].T if rows.any() else ()):
        past = np.column_stack(
            [np.roll(u, lag) for lag in range(1, _LAGS_OF_INPUT + 1)] + [u * 0 + 1]
        )
        gram, right = past[rows].T @ past[rows], past[rows].T @ u[rows]
        news[rows, j] = (u - past @ np.linalg.lstsq(gram, right, rcond=1e-12)[0])[rows]
    return news


def _lagging(e: Array, news: Array, lags: slice) -> float:
    e, news = e[:_MOST_EQUATIONS], news[:_MOST_EQUATIONS]
    size = next_fast_len(2 * len(e))

    def correlation(left: Array, right: Array) -> Array:
        spectra = rfft(left.T, size)[:, None] * rfft(right.T, size).conj()
        return np.asarray(irfft(spectra, size)[..., : len(e)][..., lags])

    spread = (
        correlation(1.0 * (e != 0), news**2) * (np.sum(e * e, 0) / np.sum(e != 0, 0))[:, None, None]
    )
    tested = spread > 1e-9 * spread.max(initial=0)
    return _any(2 * ndtr(-np.abs(correlation(e, news)[tested]) / np.sqrt(spread[tested])))


def _shifting(problem: Problem, residuals: Array) -> float:
    """Whether the mean differs between the runs, or between the parts of the log."""
    seen, steps = np.isfinite(residuals), len(residuals)
    power, p_values = np.nansum(residuals**2, axis=0) / seen.sum(axis=0), []
    for begins in (np.flatnonzero(problem.first), np.unique(np.arange(_BLOCKS) * steps // _BLOCKS)):
        sums, counts = (np.add.reduceat(x, begins) for x in (np.nan_to_num(residuals), 1 * seen))
        statistic = np.sum(sums**2 / np.maximum(counts, 1), axis=0) / power
        p_values.append(chdtrc(np.count_nonzero(counts, axis=0), statistic))
    return _any(np.array(p_values))


def _any(p_values: Array) -> float:
    """Bonferroni's p-value for the least of them."""
    tested = p_values[np.isfinite(p_values)]
    return float(tested.min() * len(tested)) if len(tested) else 1.0
