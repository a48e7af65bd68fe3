"""A Kalman filter of a star tracker and a gyro, which carries the attitude through outages."""

from typing import NamedTuple

import numpy as np

from flight_software.maths import attitude
from flight_software.maths.arrays import (
    Array,
    apply,
    below,
    blend,
    bounded,
    detached,
    dot,
    greater,
    like,
    namespace,
    norm,
    transform,
)
from flight_software.maths.layout import Layout
from flight_software.maths.subroutines import subroutine
from flight_software.navigation.latency import (
    GyroStep,
    LatencyCompensator,
    LatencyState,
    trapezoid_turn,
)
from flight_software.parameters import FlightParameters

_EYE = np.eye(3).ravel()
_TRANSPOSE = np.eye(9).reshape(3, 3, 9).transpose(1, 0, 2).reshape(9, 9)
_OUTLIER = 16.0
"""A squared innovation past this many times its expected value shows that the model has erred."""
_TORQUE_STEP_THRESHOLD = 54.0
"""In gyro variances: three times what noise gives the squared second difference of readings."""
_TORQUE_STEP_DIVISOR = 8.0
"""A step in torque moves a period's mean rate by at most 1/8 of the readings' second difference."""
_GYRO_RANGE = 100.0
"""A gyro reading past this is taken for a fault [rad/s]."""
_CORRELATED_STEPS = 5.0
"""An error of the gyro's scale is no white noise, so its variance counts this many times over."""


class Covariance(NamedTuple):
    """The error covariance's 3×3 blocks, row by row.

    The attitude is in units of the tracker's deviation σ, and the bias in σ/T, so float32 serves.
    """

    attitude: Array
    """Of the attitude error."""
    cross: Array
    """Of the attitude error with the bias error."""
    bias: Array
    """Of the bias error."""


class AttitudeFilterState(NamedTuple):
    """The Kalman filter's memory."""

    q_BN: Array
    """The estimated attitude."""
    bias: Array
    """The estimated gyro bias [rad/s]."""
    gyro: Array
    """The last gyro reading [rad/s]."""
    gyro_change: Array
    """Its change from the one before [rad/s]."""
    started: Array
    """1 once the tracker has given a fix."""
    covariance: Covariance
    latency: LatencyState


@subroutine("product")
def matrix_product(first: Array, second: Array) -> Array:
    """The product of two 3×3 matrices, all given row by row."""
    xp = namespace(first)
    return xp.reshape(xp.reshape(first, (-1, 3, 3)) @ xp.reshape(second, (-1, 3, 3)), (-1, 9))


def _transposed(flat: Array) -> Array:
    return transform(flat, _TRANSPOSE)


class AttitudeFilter:
    """A multiplicative extended Kalman filter, whose errors are a small turn and the gyro's bias.

    With the DCM C of the gyro's turn over a period, and the small turn z from the estimate to the
    tracker's reading:

        Φ = [C, -I; 0, I]          P ← Φ P Φᵀ + Q          H = [I, 0]
        K = P Hᵀ (H P Hᵀ + I)⁻¹          x ← x + K z          P ← P - K H P
    """

    def __init__(self, parameters: FlightParameters) -> None:
        assumed, period = parameters.tracker, parameters.period
        assert assumed is not None
        self._p = parameters
        self.unit = assumed.attitude_noise
        """σ: the tracker's standard deviation [rad]."""
        self._per_rate = period / self.unit
        """T/σ: from a rate to the covariance's unit [s/rad]."""
        self._gyro_variance = (assumed.gyro_noise * self._per_rate) ** 2
        """The attitude's process noise in a period, in σ²."""
        late = assumed.latency / period % 1
        self._step_variance = (late * (1 - late) / 2) ** 2 / 3
        """The attitude variance for a unit squared step in torque that falls within a period."""
        self._first_bias_variance = (assumed.gyro_bias * self._per_rate) ** 2
        """The bias's variance at the start, in (σ/T)²."""
        self._walk_variance = (assumed.gyro_bias_walk * self._per_rate) ** 2 * period
        """The bias's process noise in a period, in (σ/T)²."""
        self._scale_variance = _CORRELATED_STEPS * (assumed.gyro_scale_error / self.unit) ** 2
        """The attitude's process noise for a unit squared turn, in σ²/rad²."""
        self._latency = LatencyCompensator(parameters) if parameters.attitude_timing else None
        self.layout = Layout(
            AttitudeFilterState,
            q_BN=4,
            bias=3,
            gyro=3,
            gyro_change=3,
            started=1,
            covariance=Layout(Covariance, attitude=9, cross=9, bias=9),
            latency=self._latency.layout if self._latency else 0,
        )

    @subroutine("next")
    def update(
        self, tracker: Array, gyro: Array, is_valid: Array, state: AttitudeFilterState
    ) -> AttitudeFilterState:
        """The next state. A reading that is not finite is passed over, as in an outage."""
        tracker, is_finite = bounded(tracker, 2.0)
        has_fix = below(-is_valid, -0.5) * is_finite * below(-norm(tracker), -0.5)
        gyro, has_gyro = bounded(gyro, _GYRO_RANGE)
        gyro, started = blend(has_gyro, state.gyro, gyro), detached(state.started)
        q_BN, prior, step = self._propagate(gyro, state)

        tracker = has_fix * tracker + (1 - has_fix) * like(np.eye(4)[0], gyro)
        latency = state.latency
        if self._latency:
            current, latency = self._latency.update(tracker, has_fix, step, started, latency)
            tracker, has_fix = blend(current.is_new, tracker, current.q_BN), current.is_new
        q_BN = blend(started, tracker, q_BN)
        q_BN = q_BN / norm(q_BN)
        miss = attitude.to_rotation_vector(attitude.relative(tracker / norm(tracker), q_BN))
        turn, bias, posterior = self._correct(has_fix * miss / self.unit, has_fix, prior)

        eye = like(_EYE, gyro)
        return AttitudeFilterState(
            q_BN=attitude.multiply(q_BN, attitude.from_rotation_vector(self.unit * turn)),
            bias=state.bias + bias / self._per_rate,
            gyro=gyro,
            gyro_change=started * (gyro - state.gyro),
            started=greater(started, has_fix),
            covariance=Covariance(
                blend(started, eye, posterior.attitude),
                started * posterior.cross,
                blend(started, self._first_bias_variance * eye, posterior.bias),
            ),
            latency=latency,
        )

    @subroutine("q_BN", "covariance", "step")
    def _propagate(
        self, gyro: Array, state: AttitudeFilterState
    ) -> tuple[Array, Covariance, GyroStep]:
        """The attitude and the covariance a period on, by the mean of two readings and coning."""
        period, last, eye = self._p.period, state.covariance, like(_EYE, gyro)
        rate = gyro - state.bias
        turn = trapezoid_turn(period * (state.gyro - state.bias), period * rate)
        q_turn = attitude.from_rotation_vector(turn)
        dcm = detached(attitude.flat_dcm(q_turn))
        cross, bias = matrix_product(dcm, detached(last.cross)), detached(last.bias)
        turned = matrix_product(matrix_product(dcm, detached(last.attitude)), _transposed(dcm))
        # With latency the torque steps within a period, so the rate is not linear over it.
        step = detached(gyro - state.gyro - state.gyro_change) * self._per_rate
        excess = greater(dot(step, step) - _TORQUE_STEP_THRESHOLD * self._gyro_variance, 0.0)
        noise = self._gyro_variance + excess * self._step_variance
        noise = noise + self._scale_variance * detached(dot(turn, turn))
        prior = Covariance(
            turned - cross - _transposed(cross) + bias + eye * noise,
            cross - bias,
            bias + eye * self._walk_variance,
        )
        xp, deviation = namespace(gyro), self.unit * norm(step) / _TORQUE_STEP_DIVISOR
        by_gyro = GyroStep(rate, state.bias, turn, deviation, xp.ones_like(deviation), turn)
        return attitude.multiply(state.q_BN, q_turn), prior, by_gyro

    @subroutine("turn", "bias", "posterior")
    def _correct(
        self, innovation: Array, has_fix: Array, prior: Covariance
    ) -> tuple[Array, Array, Covariance]:
        """K z for the attitude and for the bias, and the covariance, all in the covariance's units.

        An outlier widens the attitude's covariance first, so that the filter takes the new fix.
        """
        eye = like(_EYE, innovation)
        variance = transform(prior.attitude, _EYE[:, None]) + 3
        excess = detached(greater(dot(innovation, innovation) - _OUTLIER * variance, 0.0))
        widened = prior.attitude + eye * excess
        weight = has_fix * attitude.inverse(widened + eye)[0]
        gain = matrix_product(widened, weight)
        bias_gain = matrix_product(_transposed(prior.cross), weight)
        of_attitude = blend(has_fix, widened, gain)
        of_bias = prior.bias - matrix_product(bias_gain, prior.cross)
        posterior = Covariance(
            (of_attitude + _transposed(of_attitude)) / 2,
            blend(has_fix, prior.cross, _transposed(bias_gain)),
            (of_bias + _transposed(of_bias)) / 2,
        )
        return apply(gain, innovation), apply(bias_gain, innovation), posterior
