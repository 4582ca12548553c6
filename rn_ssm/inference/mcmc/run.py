"""Running chains: tuning, drawing, and going on until they have converged."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.inference.log_density import LogDensity
from rn_ssm.inference.mcmc.chain import STATISTICS, Chain
from rn_ssm.jobs import Workers, one_blas_thread, progress_bar

MOST_THINNING = 32

_REFITS = 16
_SHORTEST_WINDOW = 20
# After a later refit, the steps' sizes are tuned again for this share of the steps to come.
_RETUNING = 0.05
_ROUND_SECONDS = 1.0
_FASTEST_GROWTH = 4
# Rounds before this one include compiling, so their pace says little about the work to come.
_TELLING_ROUND = 4


class Draws(NamedTuple):
    """What the chains gave.

    Attributes:
        table: Over (chain, draw, the coordinates and then STATISTICS).
        thin: The steps between two draws.
        chains: As they ended.
    """

    table: Floats
    thin: int
    chains: list[Chain]
    is_interrupted: bool


def run_chains(
    density: LogDensity,
    chains: list[Chain],
    tune: int,
    draws: int,
    pool: Workers,
    has_converged: Callable[[Floats], bool] | None = None,
) -> Draws:
    """Tune the chains, and take `draws` from each. Ctrl-C returns the draws so far.

    With `has_converged`, which is asked about the points over (chain, draw, coordinate), the run
    is doubled and thinned until that holds, at most to MOST_THINNING times its length. The
    proposals are refitted at each doubling. Adapting so ever more rarely leaves the limit right
    (Chimisov, Łatuszyński and Roberts 2018).
    """
    with progress_bar((tune + draws) * len(chains), f"sampling by {density.method}") as bar:
        runner = _Runner(density, chains, pool, bar, left=tune + draws)
        runner.tune(tune)
        thin = 1
        try:
            runner.draw(draws, thin)
            while has_converged and thin < MOST_THINNING and not has_converged(runner.points):
                runner.double(thin)
                thin *= 2
        except KeyboardInterrupt:
            if not runner.table.size:
                raise
            return Draws(runner.table, runner.thin, runner.chains, is_interrupted=True)
    return Draws(runner.table, thin, runner.chains, is_interrupted=False)


class _Runner:
    """Takes the chains through short rounds, so that Ctrl-C loses little.

    Each chain carries its own generator, so the rounds' lengths do not change its draws.
    """

    def __init__(
        self, density: LogDensity, chains: list[Chain], pool: Workers, bar: Any, left: int
    ) -> None:
        self.chains = chains
        self.thin = 1
        self._density = density
        self._pool = pool
        self._bar = bar
        self._left = left
        self._stride = 1
        self._rounds = 0
        self._kept = [self._no_draws()]

    @property
    def table(self) -> Floats:
        return np.concatenate(self._kept, axis=1)

    @property
    def points(self) -> Floats:
        return self.table[..., : -len(STATISTICS)]

    def tune(self, steps: int) -> None:
        """Adapt, with a refit to the last two thirds of the history after each window."""
        window = max(steps // _REFITS, _SHORTEST_WINDOW)
        history = [self._no_draws()]
        done = 0
        for end in range(steps % window or window, steps + 1, window):
            self._advance(end - done, 1, is_tuning=True, into=history)
            done = end
            if done >= _SHORTEST_WINDOW:
                self._refit(np.concatenate(history, axis=1)[:, done // 3 :, : -len(STATISTICS)])

    def draw(self, count: int, thin: int) -> None:
        self._advance(count * thin, thin, is_tuning=False, into=self._kept)

    def double(self, thin: int) -> None:
        """Take as many steps again, and keep as many draws in all."""
        table = self.table
        count = table.shape[1]
        retuning = math.ceil(_RETUNING * count * thin)
        self._left = retuning + count * thin
        self._bar.total = (self._bar.total or 0) + self._left * len(self.chains)
        self._refit(self.points)
        self._advance(retuning, retuning, is_tuning=True, into=[])
        self._kept = [table[:, 1::2]]
        self.thin = 2 * thin
        self.draw(count - count // 2, self.thin)

    def _refit(self, points: Floats) -> None:
        modes = np.array([chain.mode for chain in self.chains])
        with one_blas_thread():
            for chain in self.chains:
                chain.refit(points[modes == chain.mode])

    def _advance(self, steps: int, thin: int, is_tuning: bool, into: list[Floats]) -> None:
        while steps:
            stride = min(self._stride, steps)
            steps -= stride
            self._left -= stride
            self._rounds += 1
            jobs = {
                i: (chain, self._density, stride, thin, is_tuning)
                for i, chain in enumerate(self.chains)
            }
            backlog = len(jobs) * self._left / stride if self._rounds > _TELLING_ROUND else 0
            began = time.perf_counter()
            results = dict(self._pool.map(Chain.advance, jobs, backlog))
            pace = _ROUND_SECONDS / (time.perf_counter() - began)
            if stride == self._stride or pace < 1:
                self._stride = math.ceil(stride * min(pace, _FASTEST_GROWTH))
            self.chains = [results[i][0] for i in jobs]
            into.append(np.array([results[i][1] for i in jobs]))
            self._bar.update(stride * len(jobs))

    def _no_draws(self) -> Floats:
        width = len(self._density.space.initial) + len(STATISTICS)
        return np.empty((len(self.chains), 0, width))
