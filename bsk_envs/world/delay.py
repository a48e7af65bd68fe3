"""Latency, as whole control periods and a part of one."""

from functools import partial

import numpy as np

from bsk_envs.maths.draws import Draws, Rows
from bsk_envs.maths.tracer.recurrence import per_episode
from bsk_envs.scenario.envelope import Effect
from bsk_envs.scenario.model import Scenario
from bsk_envs.scenario.perturbations import effect_strength
from bsk_envs.scenario.service import whole_share
from flight_software.maths.arrays import Array, Floats, as_numpy, like


class DelayLine:
    """A signal's last few values, one per control period.

    `latency` [s] is the scenario's own, of which a randomised episode has all or none. Each episode
    adds its share of the envelope's `effect`, whose size is `spread` [s], in whole integration
    steps. An attitude's age is never drawn away, and is added to in whole control periods.
    """

    def __init__(
        self,
        scenario: Scenario,
        latency: float,
        size: int,
        width: int,
        spread: float = 0.0,
        effect: Effect = "delay",
    ) -> None:
        self._scenario, self._effect = scenario, effect
        self.is_active = latency + spread > 0
        self._period = round(scenario.timing.control_period * 1e9)
        self._step = round(scenario.timing.step * 1e9) if effect == "delay" else self._period
        self._latency, self._spread = round(latency * 1e9), round(spread * 1e9)
        self.periods, self.nanoseconds = divmod(self._latency, self._period)
        self.parts = np.full(size, self.nanoseconds)
        """The part of a period [ns] by which each episode is late."""
        depth = (self._latency + self._spread) // self._period + 2
        self.past: list[Array] = [np.zeros((size, width)) for _ in range(depth * self.is_active)]
        """The newest first."""
        self._ages = np.zeros((2, size, 1), np.int64)

    def reset(self, rows: Rows, draws: Draws, value: Floats | float) -> None:
        """Fill the past of new episodes with `value`."""
        if not self.is_active:
            return
        is_late = effect_strength(self._scenario, "latency", draws) > 0.5
        is_late |= self._effect != "delay"
        latency = np.full((len(draws), 1), self._latency)
        if self._spread:
            steps = whole_share(self._scenario, self._effect, draws, self._spread // self._step)
            latency = latency * is_late + steps * self._step
            is_late = latency > 0
        self.parts[rows] = latency[:, 0] % self._period
        periods = latency // self._period
        self._ages[:, rows] = np.where(is_late, [periods, periods + 1], -1)
        self.past = [as_numpy(past).copy() for past in self.past]
        for past in self.past:
            past[rows] = value

    def push(self, value: Array) -> None:
        """Record this period's value."""
        if self.is_active:
            self.past = [value, *self.past[:-1]]

    def late(self, prompt: Array, extra_periods: int = 0) -> Array:
        """The delayed value, or `prompt` in the episodes that have no latency."""
        late, least = prompt, (0 if self._spread else self.periods) + extra_periods
        for age in range(least, len(self.past) - 1 + extra_periods):
            is_due = per_episode(partial(np.equal, self._ages[extra_periods], age), prompt)
            is_due = like(is_due, prompt)
            late = is_due * like(self.past[age], prompt) + (1 - is_due) * late
        return late
