"""A loop that is known only by its response to a pulse of torque, and the margins that follow."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from flight_software.maths.arrays import Floats
from slewlab.verification.linear_loop import Ending, Loop
from slewlab.verification.sensitivity import Sensitivity

_GRID = np.geomspace(1e-5, np.pi, 1_000)
"""Frequencies [rad per frame], near enough to follow a loop with a hundredth of its gain."""
_PADDING = 4
_RESOLVED = 0.05
"""Where S moves by this much between two of those, as it does at a mode, more are added."""


class MeasuredSensitivity(Sensitivity):
    """S(z) = Σ h[k] z⁻ᵏ, for the response h to a pulse, with a square matrix for each frame."""

    def __init__(self, response: Floats, period: float) -> None:
        self._response, self._through, self._period = response, response[0], period
        spectrum = np.fft.rfft(response, _PADDING * len(response), axis=0)
        moves = np.abs(np.diff(spectrum, axis=0)).max(axis=(1, 2))
        kept = 1 + np.flatnonzero(np.diff(np.cumsum(moves) // _RESOLVED))
        self._angles = np.union1d(_GRID, np.pi * kept / len(moves))

    def _at(self, angle: float) -> np.ndarray:
        phasors = np.exp(-1j * np.multiply.outer(angle, np.arange(len(self._response))))
        return np.tensordot(phasors, self._response, 1)

    def samples(self) -> tuple[Floats, np.ndarray]:
        """Frequencies [rad per frame] from near 0 to π, and S at each."""
        return self._angles, self._on_grid


@dataclass(frozen=True)
class MeasuredLoop(Loop):
    """A stable loop, broken at the torque. A periodic one is lifted, as `LinearLoop` is."""

    period: float
    response: Floats
    """The torque that acts in each frame, for a unit pulse added to the command in the first."""
    flown_gain: float = 1.0
    """The command was multiplied by this while that was measured."""
    ending: Ending = "at rest"

    @property
    def frame(self) -> int:
        """The control steps from one attitude reading to the next."""
        return self.response.shape[1] // 3

    @cached_property
    def sensitivity(self) -> MeasuredSensitivity:
        """S = (I + L)⁻¹ of the loop as it was flown."""
        return MeasuredSensitivity(self.response, self.frame * self.period)

    def is_stable(self, gain: float = 1.0, delay: float = 0.0) -> bool:
        """By Nyquist's criterion, with the torque times `gain` and `delay` s later.

        With that change as Δ, the loop stays stable if det(S + (I - S) Δ) does not circle 0. A
        delay of n + f periods is z⁻ⁿ (1 - f + f z⁻¹), which keeps the impulse of every period.
        """
        sensitivity = self.sensitivity.samples()[1]
        whole, part = divmod(delay / self.period, 1)
        change = (1 - part) * self._later(int(whole)) + part * self._later(int(whole) + 1)
        complement = np.eye(3 * self.frame) - sensitivity
        values = np.linalg.slogdet(sensitivity + gain / self.flown_gain * complement @ change)[0]
        phases = np.unwrap(np.angle(values))
        return bool(abs(phases[-1] - phases[0]) < np.pi / 2)

    def _later(self, steps: int) -> np.ndarray:
        """A delay of whole control steps, at each frequency."""
        angles = self.sensitivity.samples()[0]
        frames, sources = np.divmod(np.arange(3 * self.frame) - 3 * steps, 3 * self.frame)
        return np.exp(1j * np.outer(angles, frames))[..., None] * np.eye(3 * self.frame)[sources]
