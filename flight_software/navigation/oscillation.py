"""An oscillating torque that the model leaves out, such as that of a mode which nobody declared."""

from typing import NamedTuple

from flight_software.maths.arrays import Array, blend, lesser, like, namespace, within
from flight_software.maths.layout import Layout
from flight_software.maths.subroutines import subroutine
from flight_software.parameters import FlightParameters

_WAVE_GAIN = 0.55
"""The sinusoid's bandwidth over the hold's. While it is cancelled, this adds to the loop's."""
_OFFSET_GAIN = 0.07
"""The offset's, which is low so that it does not take a slow sinusoid for itself."""
_LOCK_GAIN = 0.04
"""The frequency's, which is lower still so that noise averages out."""
_AVERAGING = 0.04
"""The evidence's, which spans a cycle or two, so that a step in friction does not convince."""
_FIRST_FREQUENCY = 0.4
"""The first guess, over the hold's bandwidth. The hold rejects a torque worst near it."""
_FREQUENCY_RANGE = 1.5
"""The most that the frequency's logarithm may move from there. The hold damps a faster mode."""
_ALLOWANCE = 0.2
"""The fraction of the required rate that an oscillation may take up without being cancelled."""
_CONVINCING = 0.1
"""The evidence from which the sinusoid is used, and in full from twice that."""
_PHASE_LEAD = 0.5
"""The fraction of the delay to look ahead by, as one torque serves during the delay and after."""


class OscillationState(NamedTuple):
    """A sinusoid and an offset about each axis, as fractions of the torque limit."""

    offset: Array
    """b: the steady part."""
    in_phase: Array
    """v: the sinusoid in the coming period."""
    quadrature: Array
    """q: the same a quarter of a cycle earlier."""
    log_frequency: Array
    """The logarithm of its frequency w over the first guess."""
    evidence: Array
    """From -1 to 1: how much better this has lately predicted than the steady estimate."""


class OscillationObserver:
    """A frequency-locked loop on each axis, fed with the torque y that the balance leaves out.

    With the error e = y - b - v, and time in units of the hold's time constant:

        b' = 0.07 e          v' = 0.55 e - w q          q' = w v

    The error is in phase with q if w is too high, and opposite to it if w is too low, which tunes
    w. The disturbance observer's own error is p, and the hold tolerates an error t. The evidence is
    a mean of (p² - e²)/(p² + e² + t²), and only where that is convincing does b + v replace the
    steady estimate. So this observer plays no part in a quiet hold.
    """

    layout = Layout(OscillationState, **dict.fromkeys(OscillationState._fields, 3))

    def __init__(self, parameters: FlightParameters) -> None:
        self._p, hold = parameters, parameters.control.hold_time_constant
        self._step = parameters.period / hold
        """The period over the hold's time constant."""
        rate = _ALLOWANCE * parameters.task.required_rate
        self._tolerable = (rate / hold / parameters.scales.acceleration) ** 2
        """t²: the squared error that the hold rejects unaided, in squared torque limits."""

    @subroutine("next")
    def update(
        self, innovation: Array, disturbance: Array, is_sound: Array, state: OscillationState
    ) -> OscillationState:
        """The next state, given the innovation [N·m·s] and the steady estimate behind it [N·m]."""
        limit = like(self._p.scales.torque, innovation)
        plain = innovation / (self._p.period * limit)
        torque = disturbance / limit + plain
        xp, step, v, q = namespace(torque), self._step, state.in_phase, state.quadrature
        error = torque - state.offset - v
        error = is_sound * within(error, -1.0, 1.0)
        frequency = _FIRST_FREQUENCY * xp.exp(state.log_frequency)
        scale = v * v + q * q + error * error + like(self._tolerable, torque)
        detuning = within(_WAVE_GAIN / frequency * error * q / scale, -1.0, 1.0)
        tuned = state.log_frequency - _LOCK_GAIN * step * detuning
        v, cosine, sine = (
            v + _WAVE_GAIN * step * error,
            xp.cos(frequency * step),
            xp.sin(frequency * step),
        )
        gain, loss = is_sound * plain * plain, error * error
        vote = (gain - loss) / (gain + loss + like(self._tolerable, torque))
        # With nothing to correct it, the sinusoid must not ring on for good.
        kept = 1 - (1 - is_sound) * _AVERAGING * step
        return OscillationState(
            offset=state.offset + _OFFSET_GAIN * step * error,
            in_phase=kept * (cosine * v - sine * q),
            quadrature=kept * (sine * v + cosine * q),
            log_frequency=within(tuned, -_FREQUENCY_RANGE, _FREQUENCY_RANGE),
            evidence=blend(_AVERAGING * step, state.evidence, vote),
        )

    @subroutine("torque")
    def forecast(self, disturbance: Array, delay: Array, state: OscillationState) -> Array:
        """The torque to cancel [N·m], given the steady estimate [N·m] and the delay [s]."""
        xp, v, q = namespace(delay), state.in_phase, state.quadrature
        share = within(state.evidence / _CONVINCING - 1, 0.0, 1.0)
        frequency = _FIRST_FREQUENCY * xp.exp(state.log_frequency)
        lead = lesser(_PHASE_LEAD * frequency * delay / self._p.control.hold_time_constant, 1.0)
        ahead = (state.offset + v - lead * q) * like(self._p.scales.torque, v)
        return blend(share, disturbance, ahead)
