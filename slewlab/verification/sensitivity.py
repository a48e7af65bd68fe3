"""The margins that follow from a stable loop's sensitivity S = (I + L)⁻¹, broken at the torque.

A loop that repeats every N control steps is lifted: S then has a row for each of the three torques
at each step, and its largest singular value is the gain in energy over a whole frame.
"""

from collections.abc import Callable
from functools import cached_property

import control
import numpy as np
import scipy.linalg
import scipy.optimize

from flight_software.maths.arrays import Floats

_GRID = np.geomspace(1e-5, np.pi, 200)
"""The frequencies that every loop is tried at [rad per sample]."""
_AROUND_A_POLE = np.array([-4, -2, -1, -0.5, 0, 0.5, 1, 2, 4])
"""Further ones, in multiples of a pole's distance from the unit circle: its peak's half width."""
_SHARP = 0.1
"""A pole with less than this damping ratio makes a peak that the grid could step over."""
_HALVINGS = 20
"""Of the grid's interval, to find a crossover."""


class Sensitivity:
    """S(z) of a sampled system whose inputs and outputs are torques in N·m, three to a step."""

    def __init__(self, system: control.StateSpace) -> None:
        self._triangle, basis = scipy.linalg.schur(system.A, output="complex")
        self._into, self._out_of = basis.conj().T @ system.B, system.C @ basis
        self._through, self._period = system.D, system.dt
        poles = np.diag(self._triangle)
        angles, widths = np.angle(poles), 1 - np.abs(poles)
        is_sharp = widths < _SHARP * angles
        near = angles[is_sharp, None] + widths[is_sharp, None] * _AROUND_A_POLE
        self._angles = np.unique(np.append(_GRID, near.clip(_GRID[0], np.pi)))

    def _at(self, angle: float) -> np.ndarray:
        shifted = np.exp(1j * angle) * np.eye(len(self._triangle)) - self._triangle
        states = scipy.linalg.solve_triangular(shifted, self._into, check_finite=False)
        return self._out_of @ states + self._through

    @cached_property
    def _on_grid(self) -> np.ndarray:
        return np.array([self._at(angle) for angle in self._angles])

    def curve(self) -> tuple[Floats, Floats]:
        """Frequencies [rad/s], and the largest singular value of S at each [dB]."""
        return self._angles / self._period, 20 * np.log10(_largest_gain(self._on_grid))

    def peaks(self) -> tuple[float, float]:
        """The peaks of S and of T = I - S over frequency, with all three axes at once [dB]."""
        identity = np.eye(len(self._through))
        of_s, of_t = self._peak(lambda s: s), self._peak(lambda s: identity - s)
        return float(20 * np.log10(of_s)), float(20 * np.log10(of_t))

    def phase_margin(self) -> float:
        """The least lag or lead on one axis, the other two closed, that makes it unstable [°].

        That axis's loop is 1/Sᵢᵢ - 1, whose gain is 1 where Sᵢᵢ has a real part of ½.
        """
        return min(self._phase_margin(axis) for axis in range(3))

    def disk_margins(self) -> tuple[float, float]:
        """The gain [dB] and phase [°] that may vary together on any one axis, the others closed.

        With the radius α = 1/max|Sᵢᵢ - ½| they are (2 + α)/(2 - α) and 2 atan(α/2).
        """
        half = np.eye(len(self._through) // 3) / 2

        def peak(axis: int) -> float:
            return self._peak(lambda s: s[..., axis::3, axis::3] - half)

        radius = 1 / max(map(peak, range(3)))
        gain = 20 * np.log10((2 + radius) / (2 - radius)) if radius < 2 else np.inf
        return float(gain), float(np.degrees(2 * np.arctan(radius / 2)))

    def _peak(self, part: Callable[[np.ndarray], np.ndarray]) -> float:
        gains = _largest_gain(part(self._on_grid))
        best = int(gains.argmax())
        bounds = self._angles[[max(best - 1, 0), min(best + 1, len(gains) - 1)]]
        found = scipy.optimize.minimize_scalar(
            lambda angle: -_largest_gain(part(self._at(angle))),
            bounds=bounds,
            options={"xatol": 1e-3 * np.ptp(bounds)},
        )
        return float(max(gains[best], -found.fun))

    def _phase_margin(self, axis: int) -> float:
        def loci(s: np.ndarray) -> np.ndarray:
            return np.linalg.eigvals(s[..., axis::3, axis::3])

        # A lifted loop has several loci, so a crossover is a change in how many have a gain over 1.
        counts, margin = (loci(self._on_grid).real < 0.5).sum(axis=1), np.inf
        for index in np.flatnonzero(np.diff(counts)):
            low, high = self._angles[index : index + 2]
            count = counts[index]
            while count != counts[index + 1]:
                above, later = high, counts[index + 1]
                for _ in range(_HALVINGS):
                    middle = (low + above) / 2
                    if (now := (loci(self._at(middle)).real < 0.5).sum()) == count:
                        low = middle
                    else:
                        above, later = middle, now
                found = loci(self._at(above))
                crossing = found[np.abs(found.real - 0.5).argmin()]
                margin = min(margin, np.degrees(np.abs(np.angle(1 - 1 / crossing))))
                low, count = above, later
        return float(margin)


def _largest_gain(matrices: np.ndarray) -> Floats:
    return np.linalg.norm(matrices, 2, axis=(-2, -1))
