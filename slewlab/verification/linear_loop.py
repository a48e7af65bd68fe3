"""A sampled linear loop, broken at the torque: its poles and its margins."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import control
import numpy as np
import scipy.linalg

from flight_software.maths.arrays import Floats
from slewlab.verification.sensitivity import Sensitivity

Ending = Literal["at rest", "ringing", "lost"]
"""How the slew before a linearisation ended: at rest, within the requirements, or outside them."""
_WIDEST_GAIN_DB = 40.0
_LONGEST_DELAY_PERIODS = 100


class Loop(ABC):
    """The margins of any loop whose sensitivity is known, and whose stability can be tested."""

    period: float
    ending: Ending

    @abstractmethod
    def is_stable(self, gain: float = 1.0, delay: float = 0.0) -> bool:
        """With the torque times `gain` and `delay` s later."""

    @property
    @abstractmethod
    def sensitivity(self) -> Sensitivity:
        """S = (I + L)⁻¹."""

    def phase_margin(self) -> float:
        """The least phase margin of one axis, the others closed [°]; 0 if it is unstable."""
        return self.sensitivity.phase_margin() if self.is_stable() else 0.0

    def sensitivity_peaks(self) -> tuple[float, float]:
        """The peaks of S and of T with all three axes at once [dB]; infinite if it is unstable."""
        return self.sensitivity.peaks() if self.is_stable() else (math.inf, math.inf)

    def disk_margins(self) -> tuple[float, float]:
        """The gain [dB] and phase [°] that may vary together on any one axis, the others closed."""
        return self.sensitivity.disk_margins() if self.is_stable() else (0.0, 0.0)

    def gain_margins(self) -> tuple[float, float]:
        """How far all three torques may shrink and grow together [dB]; infinite past 40."""
        down = _first_failure(lambda db: self.is_stable(10 ** (-db / 20)), _WIDEST_GAIN_DB)
        up = _first_failure(lambda db: self.is_stable(10 ** (db / 20)), _WIDEST_GAIN_DB)
        return -down, up

    def delay_margin(self) -> float:
        """The further delay that makes the loop unstable [s]; infinite past 100 periods."""
        longest = _LONGEST_DELAY_PERIODS * self.period
        return _first_failure(lambda delay: self.is_stable(delay=delay), longest)

    def figures(self) -> dict[str, Any]:
        """All of those, by their names in verification.json."""
        peaks, disk = self.sensitivity_peaks(), self.disk_margins()
        return {
            "stable": self.is_stable(),
            "after_slew": self.ending,
            "gain_margin_db": list(self.gain_margins()),
            "phase_margin_deg": self.phase_margin(),
            "delay_margin_s": self.delay_margin(),
            "sensitivity_peak_db": peaks[0],
            "complementary_peak_db": peaks[1],
            "disk_gain_margin_db": disk[0],
            "disk_phase_margin_deg": disk[1],
        }


@dataclass(frozen=True)
class LinearLoop(Loop):
    """A controller's Jacobian closed around the plant, both in units of the probe.

    The plant's state is the attitude error (left out of a rate task), the rate, and the modes.
    With a new attitude reading only every N steps the loop is periodic. It is then lifted to
    frames of N steps, over which it is time-invariant.
    """

    period: float
    latency: float
    plant: Floats
    """[A B] in continuous time."""
    controller: Floats
    """Maps the plant's state at each step of a frame, and its own at the start, to the torque at
    each step and its own state at the end."""
    frame: int = 1
    """N: the control steps from one attitude reading to the next."""
    attitude_age: float = 0.0
    """How much older a new attitude reading is than the gyro's [s]."""
    torque_unit: Floats = field(default_factory=lambda: np.ones(3))
    """The probe's unit of torque about each axis [N·m]."""
    ending: Ending = "at rest"

    def open_loop(self, delay: float = 0.0) -> control.StateSpace:
        """L(z) from torque to torque in N·m, for negative feedback and `delay` s more latency."""
        size, width = len(self.plant), 3 * self.frame
        whole, part = divmod(self.latency + delay, self.period)
        older, early = divmod(self.attitude_age + 1e-12, self.period)
        counts = [size, len(self.controller) - width, 3 * (int(whole) + 1)]
        counts.append(3 * (int(older) + 1) * bool(self.attitude_age))
        # Each signal is a matrix that gives it from the frame's first state and its torques.
        basis = np.eye(sum(counts) + width)
        motion, memory, torques, attitudes, inputs = np.split(basis, np.cumsum(counts))
        to_reading, to_end = (self._flow(t, part) for t in (self.period - early, self.period))
        seen = []
        for newest in np.split(inputs, self.frame):
            seen.append(np.vstack([attitudes[-3:], motion[3:]]) if self.attitude_age else motion)
            torques = np.vstack([newest, torques])
            start = np.vstack([motion, torques[-6:]])
            attitudes = np.vstack([to_reading[:3] @ start, attitudes])[:-3]
            motion, torques = to_end @ start, torques[:-3]
        law = self.controller @ np.vstack([*seen, memory])
        A, B = np.hsplit(np.vstack([motion, law[width:], torques, attitudes]), [-width])
        unit = np.tile(self.torque_unit / self.torque_unit.max(), self.frame)
        C, D = np.hsplit(-unit[:, None] * law[:width], [-width])
        return control.ss(
            A, B / unit, C, D / unit, self.frame * self.period, remove_useless_states=False
        )

    def _flow(self, time: float, arrival: float) -> Floats:
        """The plant's state `time` s into a period in which the torque changes after `arrival` s.

        The columns are the state at the start, the later torque and the earlier one.
        """
        size = len(self.plant)
        flow = np.vstack([self.plant, np.zeros((3, size + 3))])
        before, after = (
            scipy.linalg.expm(flow * t)[:size] for t in (min(time, arrival), max(time - arrival, 0))
        )
        carried = after[:, :size] @ before
        return np.hstack([carried[:, :size], after[:, size:], carried[:, size:]])

    @cached_property
    def _prompt(self) -> control.StateSpace:
        return self.open_loop()

    def eigenvalues(self, gain: float = 1.0, delay: float = 0.0) -> np.ndarray:
        """Of the closed loop over a frame, with the torque times `gain` and `delay` s later."""
        loop = self.open_loop(delay) if delay else self._prompt
        feedback = np.linalg.solve(np.eye(len(loop.D)) + gain * loop.D, gain * loop.C)
        return np.linalg.eigvals(loop.A - loop.B @ feedback).astype(complex)

    def is_stable(self, gain: float = 1.0, delay: float = 0.0) -> bool:
        """Whether every eigenvalue is inside the unit circle."""
        return bool(np.abs(self.eigenvalues(gain, delay)).max() < 1 - 1e-9)

    @cached_property
    def sensitivity(self) -> Sensitivity:
        """S = (I + L)⁻¹. It says nothing of a loop that is not stable."""
        identity = control.ss([], [], [], np.eye(3 * self.frame), self._prompt.dt)
        return Sensitivity(control.feedback(identity, self._prompt))


def _first_failure(holds: Callable[[float], bool], longest: float) -> float:
    """The least value from 0 to `longest` at which `holds` fails, or infinity."""
    low = 0.0
    for high in (0.0, *np.geomspace(longest / 400, longest, 30)):
        if not holds(high):
            for _ in range(10 * bool(high)):
                middle = (low + high) / 2
                low, high = (middle, high) if holds(middle) else (low, middle)
            return float(high)
        low = high
    return math.inf
