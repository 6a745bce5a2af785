"""The move that finds steps in the sensors' levels which no logged input explains.

With a level for each sensor, one pass of the smoother gives v²/N at every row: what a step there
would gain in −2 log L if the plant stayed as it is (de Jong and Penzer, 1998). A model that lacks
the steps has bent its poles and its noises to them, so the screen is repeated after each refit.
"""

from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import bdtrc, chdtri

from sysid.common.checks import Array, Mask
from sysid.common.pace import go_on
from sysid.common.policy import POLICY
from sysid.estimate.likelihood import Likelihood
from sysid.model.modes import cut_at_long_gaps
from sysid.model.parameters import CLEAN
from sysid.select.candidate import Candidate
from sysid.select.compare import compare, logger
from sysid.select.moves import Move
from sysid.select.pool import Pool

MOST_STEPS = 8  # a level that needs more is wandering, which is drift

_MOST_REFITS = 4
_ANY_LEVEL = 1.0  # a variance in scaled units, in which a sensor's own is no more than this


def level_steps(options: Collection[str] = ()) -> Move:
    """The move that adds, shifts and drops steps. If drift is among the unresolved `options`, it
    may come with them."""

    def move(pool: Pool, best: Candidate) -> Iterator[Candidate]:
        if best.exact or not best.settings.offset:
            return
        stepped = _refitted(pool, best)
        if stepped is None or pool.compare(best, stepped) <= 0:
            return
        adds_steps = len(stepped.settings.level_steps) > len(best.settings.level_steps)
        if best.settings.drift or not adds_steps:
            yield stepped
            return

        # A staircase follows any slow disturbance better than nothing does, so it must beat drift.
        drifting = pool.fit(replace(best.settings, drift=True), best)
        both = _refitted(pool, drifting) if "drift" in options else None
        winner = drifting
        for other in filter(None, [stepped, both]):
            if _beats(pool, winner, other):
                winner = other
        if winner is not drifting:
            yield winner

    return move


def _beats(pool: Pool, old: Candidate, new: Candidate) -> bool:
    """On every row: the windows to which a pool cuts a long log may all lie between the steps."""
    if new.problem.counts.sum() < new.plant.problem.trimmed().counts.sum():
        return compare(old.finished(), new.finished()) > 0
    return pool.compare(old, new) > 0


def _refitted(pool: Pool, start: Candidate) -> Candidate | None:
    """With the steps that its screen asks for, again until the two agree. None if the screen gives
    up or asks for the steps that the `start` has, or if they are only disturbances."""
    latest, visited = start, {start.settings.level_steps}
    rows = _Screen(start).steps()
    while rows is not None and rows not in visited and len(visited) <= _MOST_REFITS and go_on():
        visited.add(rows)
        latest = pool.fit(replace(start.settings, level_steps=rows), latest)
        rows = _Screen(latest).steps()
    if rows in (None, start.settings.level_steps) or latest is start:
        return None
    if not start.settings.level_steps:
        # A slow plant is long in forgetting a large disturbance, which then looks like a step.
        screen = _Screen(latest)
        if _Screen(start).deviance(jumps=screen.fitted) < screen.deviance():
            logger.info("%s: jumps in the states would do as well", latest.name)
            return None
    return latest


class _Gains(NamedTuple):
    """What one more change would gain in −2 log L at each row, over the noise that is left."""

    of_steps: Array  # a column for each sensor; zero where there can be no step
    of_others: Array  # the most that an outlier or a jump in a state would


class _Screen:
    """A candidate's plant and noises, under other steps. Its rows are those of its problem."""

    def __init__(self, candidate: Candidate) -> None:
        self._plant, at = candidate.plant, candidate.estimate.parameters
        problem = cut_at_long_gaps(self._plant.problem, candidate.A).trimmed()
        self._problem = replace(problem, baselines=True)
        wander = np.append(np.full(problem.sensors, _ANY_LEVEL), at.wander[problem.sensors :])
        self._at = replace(at, wander=wander, r=np.maximum(at.r, CLEAN**2))
        self._seen = ~problem.unknown[:, : problem.sensors]
        inserted = problem.log_rows.inserted
        self._logged = (
            np.ones(len(problem.row), bool) if inserted is None else ~inserted[problem.row]
        )
        # A plant fitted with no steps has bent to them, so its screen only has to find suspects.
        self._bent = not candidate.settings.level_steps
        self.fitted = set(np.flatnonzero(problem.stepped).tolist())
        self._needed = chdtri(1, POLICY.screening_level / self._seen.sum())

    def steps(self) -> tuple[int, ...] | None:
        """The log's rows that need a step. None if steps are not what it lacks."""
        problem = self._problem
        steps = set(self.fitted)
        for row in sorted(steps):
            steps = self._reconsidered(steps, row)
        while (new := self._best_row(self._gains(steps))) is not None:
            if len(steps) == MOST_STEPS:
                logger.info("the level would need more than %d steps", MOST_STEPS)
                if not self._bent:
                    return None
                break
            steps.add(new)
        if reactions := self._reactions(steps):
            logger.info("the level steps as the inputs move")
            if not self._bent:
                return None
            steps -= reactions
        return tuple(problem.log_rows.logged_row(int(problem.row[row])) for row in sorted(steps))

    def deviance(self, jumps: Collection[int] = ()) -> float:
        """−2 log L with its own steps, and with the best jump or outlier at each of these rows."""
        count, others = self._seen.sum(), self._gains(self.fitted).of_others
        gains = np.array([others[self._around(row)].max() for row in jumps])
        left = max(1 - gains.sum() / count, CLEAN)  # of the noise's variance
        value = Likelihood(self._problem, self._plant).value(self._at)
        return float(2 * value + count * np.log(left) + np.log1p(gains).sum())

    def _reconsidered(self, steps: set[int], row: int) -> set[int]:
        """With this step at its best row between its neighbours, if it is needed at all."""
        others = steps - {row}
        gains = self._gains(others)
        stretch = np.cumsum(self._problem.first | self._mask(others))
        gains.of_steps[stretch != stretch[row]] = 0
        best = self._best_row(gains)
        return others if best is None else others | {best}

    def _best_row(self, gains: _Gains) -> int | None:
        """That of the largest gain which no outlier or jump explains clearly better. The rows
        across a gap all gain the same, and the last is taken."""
        total = gains.of_steps.sum(axis=1) * (gains.of_steps.max(axis=1) > self._needed)
        while total.any():
            row = int(np.flatnonzero(total >= total.max() * (1 - CLEAN))[-1])
            near = self._around(row)
            share = POLICY.suspect_step_share if self._bent else 1
            alternative = share * gains.of_others[near].max()
            if alternative < total[row] + 2 * np.log(POLICY.odds):
                return row
            total[near] = 0
        return None

    def _around(self, row: int) -> slice:
        """From the sample before a step to the first one after it."""
        sampled = np.flatnonzero(self._problem.sampled)
        after = np.searchsorted(sampled, row)
        return slice(sampled[after - 1], sampled[after] + 1)

    def _gains(self, steps: set[int]) -> _Gains:
        problem = replace(self._problem, stepped=self._mask(steps))
        likelihood = Likelihood(problem, self._plant)
        smoothed, sensing = likelihood.smooth(self._at), likelihood.sensing
        # The candidate's noises were fitted to other steps, or to none.
        noise = np.nanmean(sensing.by_sensor(smoothed.filtered.residuals) ** 2)

        def gain(scores: Array, information: Array) -> Array:
            unknown = np.zeros(scores.shape)
            return np.divide(scores**2, noise * information, out=unknown, where=information > 0)

        of_states = gain(smoothed.state_scores, smoothed.state_information)
        of_states[problem.first] = 0
        of_samples = gain(smoothed.sample_scores, smoothed.sample_information)
        return _Gains(
            np.nan_to_num(of_states[:, sensing.levels]) * self._has_room(problem.stepped),
            np.hstack([of_states[:, : likelihood.n], of_samples]).max(axis=1),
        )

    def _has_room(self, stepped: Mask) -> Mask:
        """Where a step would leave a sensor enough samples on each side to show its level."""
        begins = self._problem.first | stepped
        stretch, first_rows = np.cumsum(begins) - 1, np.flatnonzero(begins)
        before: np.ndarray = np.cumsum(self._seen, axis=0) - self._seen
        before -= before[first_rows][stretch]
        after = np.add.reduceat(1 * self._seen, first_rows)[stretch] - before
        return (np.minimum(before, after) >= POLICY.fewest_samples) & self._logged[:, None]

    def _reactions(self, steps: set[int]) -> set[int]:
        """The steps that come with an input's large moves, if most do and that is no accident, or
        if the input seldom moves without one. They stand in for feedthrough, or for a gain that
        depends on the operating point."""
        if not steps:
            return set()
        problem = self._problem
        inputs, sampled = problem.drive[:, : problem.m], np.flatnonzero(problem.sampled)
        moves = np.abs(inputs - np.roll(inputs, 1, axis=0)) * ~problem.first[:, None]
        so_far = np.cumsum(moves > np.sqrt(np.mean(moves**2, axis=0)), axis=0)[sampled]
        # A reaction shows within a few samples, and a step is placed to within one.
        places = np.arange(len(sampled))
        since = np.maximum(places - POLICY.reaction_rows - 1, 0)
        moved = so_far[np.minimum(places + 1, places[-1])] > so_far[since]
        rows = np.array(sorted(steps))
        hits = moved[np.searchsorted(sampled, rows)]
        by_chance = bdtrc(hits.sum(axis=0) - 1, len(rows), moved.mean(axis=0))
        usual = hits.sum(axis=0) >= POLICY.reaction_share * so_far[-1]
        followed = (hits.mean(axis=0) > 0.5) & ((by_chance < 1 - POLICY.confidence) | usual)
        return set(rows[hits[:, followed].any(axis=1)].tolist())

    def _mask(self, steps: set[int]) -> Mask:
        return np.isin(np.arange(len(self._problem.row)), list(steps))
