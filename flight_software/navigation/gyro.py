"""The gyro's bias, and a body rate that survives a faulty gyro."""

from typing import NamedTuple

from flight_software.maths.arrays import Array, blend, dot, greater, lesser
from flight_software.maths.layout import Layout
from flight_software.maths.subroutines import subroutine
from flight_software.navigation.tracker import NOISE_DEVIATIONS, tracker_gain
from flight_software.parameters import FlightParameters

_EVIDENCE_DECAY = 0.9
"""The fraction of the evidence of a fault that is left after a period, so that one can clear."""
_EVIDENCE_WEIGHT = 100.0
"""Sets how sharply trust falls: it is halved by a squared residual 10 % over its threshold."""
_BIAS_SLOWDOWN = 3.0
"""How many times slower than the attitude the bias is corrected, so that the two do not ring."""


class GyroState(NamedTuple):
    """The gyro filter's memory."""

    reading: Array
    """The last reading [rad/s]."""
    bias: Array
    """The estimated bias [rad/s]."""
    fault_evidence: Array
    """How far the squared residual has lately been over its threshold, as a fraction of that."""


def bias_innovation(gyro: Array, last_gyro: Array, bias: Array, mean_rate: Array) -> Array:
    """The mean of two gyro readings, less the bias and the mean rate between them [rad/s]."""
    return (gyro + last_gyro) / 2 - bias - mean_rate


class GyroFilter:
    """Removes the gyro's bias, and takes the rate from two attitudes while the gyro is faulty.

    With readings g, the mean rate w between two attitudes, and the change Δω that the torque
    explains, there are two residuals:

        r₁ = (gₖ + gₖ₋₁)/2 - b - w          r₂ = gₖ - gₖ₋₁ - Δω

    The gyro counts as faulty only if both are large, so a noisy tracker is never blamed on it.
    With the noise threshold n and the motion threshold s:

        eₖ = max(min(|r₁|², |r₂|²)/(n² + s²) - 1, 0.9 eₖ₋₁)          trust = 1/(1 + 100 e²)
        b ← b + K (n²/(n² + s²))² r₁          ω = trust (gₖ - b) + (1 - trust) (w + Δω/2)
    """

    layout = Layout(GyroState, reading=3, bias=3, fault_evidence=1)

    def __init__(self, parameters: FlightParameters) -> None:
        assumed = parameters.navigation
        deviation = assumed.attitude_noise / parameters.period + assumed.gyro_noise
        self.noise_threshold = NOISE_DEVIATIONS * deviation
        """n: the largest residual that sensor noise explains [rad/s]."""
        self._bias_gain = tracker_gain(parameters) / _BIAS_SLOWDOWN
        """K: the fraction of the residual that goes into the bias in a period."""
        self._scale_threshold = (NOISE_DEVIATIONS * assumed.gyro_scale_error) ** 2
        """k²: the largest squared residual that scale and alignment explain, at a unit rate."""

    @subroutine("rate", "trust", "next")
    def update(
        self,
        gyro: Array,
        mean_rate: Array,
        change: Array,
        motion_threshold: Array,
        started: Array,
        has_gyro: Array,
        state: GyroState,
    ) -> tuple[Array, Array, GyroState]:
        """The body rate, the fraction of it that is the gyro's, and the next state.

        `mean_rate` is w, `change` is Δω and `motion_threshold` is s, all in rad/s.
        """
        inferred = mean_rate + change / 2
        gyro = blend(has_gyro, inferred + state.bias, gyro)
        against_tracker = started * bias_innovation(gyro, state.reading, state.bias, mean_rate)
        against_torque = gyro - state.reading - change
        noise = self.noise_threshold * self.noise_threshold
        allowed = noise + motion_threshold * motion_threshold
        allowed = allowed + self._scale_threshold * dot(mean_rate, mean_rate)
        least = lesser(dot(against_tracker, against_tracker), dot(against_torque, against_torque))
        evidence = greater(least / allowed - 1, _EVIDENCE_DECAY * state.fault_evidence)
        trust = 1 / (1 + _EVIDENCE_WEIGHT * evidence * evidence)
        calm = noise / allowed
        bias = state.bias + self._bias_gain * has_gyro * calm * calm * against_tracker
        return blend(trust, inferred, gyro - bias), trust, GyroState(gyro, bias, evidence)
