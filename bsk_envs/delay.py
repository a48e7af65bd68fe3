"""Latency, as whole control periods and a part of one."""

import numpy as np

from bsk_envs.arrays import Array, Floats, as_numpy, like
from bsk_envs.draws import Draws, Rows
from bsk_envs.perturbations import effect_strength
from bsk_envs.scenario.model import Scenario


class DelayLine:
    """A signal's last few values, one per control period.

    A randomised episode has either the whole latency or none, since a batch is integrated in step.
    """

    def __init__(self, scenario: Scenario, latency: float, size: int, width: int) -> None:
        self._scenario = scenario
        self.is_active = latency > 0
        period = round(scenario.timing.control_period * 1e9)
        self.periods, self.nanoseconds = divmod(round(latency * 1e9), period)
        self._values: list[Array] = [np.zeros((size, width)) for _ in range(self.periods + 2)]
        self._is_late = np.zeros((size, 1))

    def reset(self, rows: Rows, draws: Draws, value: Floats | float) -> None:
        """Fill the past of new episodes with `value`."""
        if not self.is_active:
            return
        self._is_late[rows] = effect_strength(self._scenario, "latency", draws) > 0.5
        self._values = [as_numpy(past).copy() for past in self._values]
        for past in self._values:
            past[rows] = value

    def push(self, value: Array) -> None:
        """Record this period's value."""
        if self.is_active:
            self._values = [value, *self._values[:-1]]

    def late(self, prompt: Array, extra_periods: int = 0) -> Array:
        """The delayed value, or `prompt` in the episodes that have no latency."""
        if not self.is_active:
            return prompt
        is_late = like(self._is_late, prompt)
        past = like(self._values[self.periods + extra_periods], prompt)
        return is_late * past + (1 - is_late) * prompt
