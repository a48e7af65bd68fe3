"""The body rate for a plain law or a free policy, which survives a faulty gyro."""

import dataclasses
from typing import NamedTuple

import numpy as np

from flight_software.control.allocation import TorqueLimits
from flight_software.maths import attitude
from flight_software.maths.arrays import (
    Array,
    Floats,
    blend,
    first_or,
    like,
    namespace,
    norm,
    transform,
)
from flight_software.maths.layout import Layout
from flight_software.maths.subroutines import subroutine
from flight_software.messages import SensorMessage, wheel_health
from flight_software.navigation.gyro import bias_innovation
from flight_software.navigation.latency import (
    GyroStep,
    LatencyCompensator,
    LatencyState,
    trapezoid_turn,
)
from flight_software.parameters import FlightParameters

_RATE_GAIN, _CHANGE_GAIN = 1.2, 0.4
"""L₁ and L₂ at their quickest, which put the observer's poles at 0 and 0.6."""
_MISMATCH_MAGNIFICATION = 10.0
"""A tenth of full torque's acceleration is the unit in which a policy sees the unmodelled one."""
_AVERAGING = 0.2
"""The gain of the running means of the bias and the variances, which span about five periods."""
_GYRO_PENALTY = 30.0
"""Weighs the gyro's variance, since its innovation is a mean and understates its error now."""
_VARIANCE_FLOOR = 1e-3
"""In squared required rates. It favours the model where both sources are quiet."""
_TORQUE_STEP_DIVISOR = 8.0
"""A step in torque moves the mean rate by about 1/8 of a period's change of rate, at most."""


class RateEstimatorState(NamedTuple):
    """The rate estimator's memory."""

    started: Array
    """1 after the first step."""
    q_BN: Array
    """The last attitude reading."""
    gyro: Array
    """The last gyro reading [rad/s]."""
    rate: Array
    """The observer's body rate [rad/s]."""
    unmodelled_change: Array
    """The change of rate in a period that Euler's equation misses [rad/s]."""
    bias: Array
    """The estimated gyro bias [rad/s]."""
    gyro_variance: Array
    """The mean square of the gyro's innovation, in squared required rates."""
    model_variance: Array
    """The mean square of the observer's innovation, in squared required rates."""
    latency: LatencyState


def _layout(latency: Layout | int) -> Layout:
    vectors = dict.fromkeys(RateEstimatorState._fields[2:-1], 3)
    return Layout(RateEstimatorState, started=1, q_BN=4, **vectors, latency=latency)


def nominal_inertia(parameters: FlightParameters) -> Floats:
    """The stated tensor [kg·m²], or the mean moments where only a range is known."""
    body = parameters.body
    return body.inertia if body.is_inertia_known else np.diag(parameters.scales.inertia)


class RateEstimator:
    """Mixes the gyro with an observer on Euler's equation, axis by axis.

    Two attitudes give the mean rate w between them. With the unmodelled change a:

        Δ = T J⁻¹ (u - w × H) + a          r = w - ω - Δ/2
        ω ← ω + Δ + L₁ r          a ← a + L₂ r

    The same w shows the gyro's bias and variance, with no model. Each source is weighted by the
    other's variance, so a healthy gyro is believed and a faulty one is ignored.
    """

    layout = _layout(0)
    """Without a latency compensator. An instance has its own."""

    def __init__(self, parameters: FlightParameters) -> None:
        self._p, pole = parameters, parameters.rate_observer.pole
        self._limits = TorqueLimits(parameters.actuators)
        self._inertia = nominal_inertia(parameters)
        """The inertia that the observer assumes [kg·m²]."""
        moving = parameters.actuators.rotor_inertia + parameters.modes.inertia.reshape(3, 3)
        self._torque_to_change = parameters.period * np.linalg.inv(self._inertia - moving)
        """T J⁻¹ for the hub [s/(kg·m²)]."""
        self._rate_gain = _RATE_GAIN * (1 - pole)
        """L₁: the observer's gain on the rate."""
        self._change_gain = _CHANGE_GAIN * (1 - pole) ** 2
        """L₂: the observer's gain on the unmodelled change."""
        full_change = parameters.period * parameters.scales.acceleration
        self._mismatch_unit = _MISMATCH_MAGNIFICATION / full_change
        """The inverse of a tenth of the rate that full torque adds in a period [s/rad]."""
        self._latency = LatencyCompensator(parameters) if parameters.may_get_late_attitude else None
        self.layout = _layout(self._latency.layout if self._latency else 0)

    @subroutine("omega", "next")
    def update(
        self, m: SensorMessage, torque: Array, state: RateEstimatorState
    ) -> tuple[Array, RateEstimatorState]:
        """The body rate [rad/s] and the next state, given the last commanded torque [N·m]."""
        p, xp, gyro, started = self._p, namespace(torque), m.omega_BN_B, state.started
        turn, withheld, latency = self._last_turn(m, torque, state)
        mean_rate = turn / p.period
        momentum = transform(mean_rate, self._inertia)
        if p.actuators.wheel_count:
            momentum = momentum + transform(m.wheel_speeds, p.actuators.wheel_momenta)
        if p.wheel_faults:
            torque = self._limits.limit(torque, wheel_health(m, p))
        net_torque = torque - attitude.cross(mean_rate, momentum)
        change = transform(net_torque, self._torque_to_change) + state.unmodelled_change
        innovation = started * (mean_rate - state.rate - change / 2)
        modelled = state.rate + change + self._rate_gain * innovation

        of_gyro = started * bias_innovation(gyro, state.gyro, state.bias, mean_rate)
        bias = state.bias + _AVERAGING * (of_gyro - withheld / p.period)
        gyro_variance = self._average(state.gyro_variance, of_gyro)
        model_variance = self._average(state.model_variance, innovation)
        trust = model_variance / (model_variance + _GYRO_PENALTY * gyro_variance + _VARIANCE_FLOOR)
        estimate = blend(trust, modelled, gyro - bias)

        first = xp.zeros_like(gyro) if p.rate_observer.starts_at_rest else (1 - started) * gyro
        return started * estimate + first, RateEstimatorState(
            started=xp.ones_like(started),
            q_BN=m.q_BN,
            gyro=gyro,
            rate=started * modelled + first,
            unmodelled_change=state.unmodelled_change + self._change_gain * innovation,
            bias=bias,
            gyro_variance=gyro_variance,
            model_variance=model_variance,
            latency=latency,
        )

    def corrected(self, m: SensorMessage, omega: Array, state: RateEstimatorState) -> SensorMessage:
        """The message with what `update` gave: the rate [rad/s] and the current attitude."""
        q_BN = state.latency.q_BN if self._latency else m.q_BN
        return dataclasses.replace(m, q_BN=q_BN, omega_BN_B=omega)

    def _last_turn(
        self, m: SensorMessage, torque: Array, state: RateEstimatorState
    ) -> tuple[Array, Array | float, LatencyState]:
        """The last period's rotation vector [rad], what was withheld from it, and the next state.

        The compensator withholds any miss that an error in the age could explain. That part
        averages to the gyro's bias, whose estimate would stall in a manoeuvre without it.
        """
        period, started = self._p.period, state.started
        if not self._latency:
            q_turn = attitude.relative(m.q_BN, first_or(started, state.q_BN, m.q_BN))
            return attitude.to_rotation_vector(q_turn), 0.0, state.latency
        one = namespace(torque).ones_like(started)
        last_rate, rate = state.gyro - state.bias, m.omega_BN_B - state.bias
        change = transform(torque, self._torque_to_change) + state.unmodelled_change
        step = GyroStep(
            rate=rate,
            bias=state.bias,
            turn=trapezoid_turn(period * last_rate, period * rate),
            deviation=period * norm(rate - last_rate) / _TORQUE_STEP_DIVISOR,
            is_trusted=one,
            modelled_turn=period * (state.rate + change / 2),
        )
        current, latency = self._latency.update(m.q_BN, one, step, started, state.latency)
        return current.turn, current.jump, latency

    def _average(self, variance: Array, innovation: Array) -> Array:
        scaled = innovation / self._p.task.required_rate
        return blend(_AVERAGING, variance, scaled * scaled)

    def model_mismatch(self, state: RateEstimatorState) -> Array:
        """The acceleration that the nominal equations miss, compressed to about ±1."""
        change = state.unmodelled_change
        return namespace(change).asinh(change * like(self._mismatch_unit, change)) / 2

    def estimates(self, state: RateEstimatorState) -> dict[str, Array]:
        """For telemetry: the observer's rate, before it is mixed with the gyro, and the bias."""
        return {"rate": state.rate, "gyro_bias": state.bias}
