"""Runs the braking law's estimators in order. Gradients pass through the motion alone."""

import math
from typing import NamedTuple

import numpy as np

from flight_software.control.allocation import TorqueLimits
from flight_software.maths import attitude
from flight_software.maths.arrays import (
    Array,
    apply,
    below,
    detached,
    empty,
    first_or,
    largest,
    like,
    namespace,
    no_longer_than,
    norm,
    transform,
)
from flight_software.maths.layout import Layout, map_record
from flight_software.maths.subroutines import subroutine
from flight_software.messages import SensorHealth, SensorMessage, wheel_health
from flight_software.navigation.commands import CommandHistory, CommandState
from flight_software.navigation.disturbance import DisturbanceObserver
from flight_software.navigation.gyro import GyroFilter, GyroState
from flight_software.navigation.inertia import InertiaEstimator, InertiaFit, InertiaState
from flight_software.navigation.latency import (
    CurrentAttitude,
    GyroStep,
    LatencyCompensator,
    LatencyState,
)
from flight_software.navigation.modal_fit import AdaptiveModalObserver, Sensitivity
from flight_software.navigation.modes import ModalForecast, ModalObserver
from flight_software.navigation.momentum import Balance, MomentumBalance
from flight_software.navigation.oscillation import OscillationObserver, OscillationState
from flight_software.navigation.rate_filter import RateFilter
from flight_software.navigation.tachometers import TachometerFilter, TachometerState
from flight_software.navigation.tracker import TrackerFilter
from flight_software.parameters import FlightParameters

_NEARLY_FULL = 0.98
"""The fraction of its top speed past which a wheel may not give the torque that was asked."""
_TRUST_STEP = 0.1
"""A change in the gyro's trust past this makes the rate jump, which must not be learned from."""
_THRESHOLD_DEVIATIONS = 3.0
"""The motion threshold is a bound on a vector's length, and so this many deviations on an axis."""
_UNSTEADY_DEVIATION = 1.0
"""The deviation of a turn between stand-ins for readings, which must teach no age [rad]."""


class NavigationState(NamedTuple):
    """The estimators' memory."""

    started: Array
    """1 after the first step."""
    has_two_samples: Array
    """1 after the second step."""
    q_BN: Array
    """The last attitude reading, where there is no latency compensator to keep it."""
    omega: Array
    """The last estimate of the body rate [rad/s]."""
    stored_momentum: Array
    """The rotors' angular momentum [N·m·s]."""
    commands: CommandState
    disturbance: Array
    """The estimated steady torque [N·m]."""
    gyro_trust: Array
    """The fraction of the rate estimate that is the gyro's."""
    gyro: GyroState
    attitude_offset: Array
    """The small turn from the attitude reading to the estimate [rad]."""
    tachometers: TachometerState
    modes: Array
    """The observed modes' η [√kg·m] and ψ [√kg·m/s], and any unknowns that are fitted to them."""
    sensitivity: Sensitivity
    inertia: InertiaState
    filtered_innovation: Array
    """With a rate filter, the innovation after it [N·m·s]."""
    oscillation: OscillationState
    steps_since_fault: Array
    """The steps since a wheel was isolated, counted until the estimators have started afresh."""
    latency: LatencyState


class StateEstimate(NamedTuple):
    """The spacecraft now, in body axes."""

    q_BN: Array
    """The attitude."""
    omega: Array
    """The body rate [rad/s]."""
    momentum: Array
    """The whole spacecraft's angular momentum [N·m·s]."""
    wheel_speeds: Array
    """Relative to the body [rad/s]."""
    fit: InertiaFit
    disturbance: Array
    """The torque that the model leaves out: steady, or else oscillating [N·m]."""
    pending: CommandState
    """The commands on their way, as they will act."""
    modes: ModalForecast
    wheel_health: Array = None
    """1 for each working wheel, and 0 for one that is isolated."""


class Navigator:
    """From the readings and the last command to the state estimate.

    A late attitude reading is first brought up to date. The momentum balance predicts the last
    period. The gyro, tracker and tachometer filters clean the readings with that prediction. What
    it then fails to explain is the innovation, from which the inertia, the disturbance and the
    modes are learned.
    """

    def __init__(self, parameters: FlightParameters) -> None:
        self._p, has_attitude = parameters, not parameters.task.is_rate
        self._commands = CommandHistory(parameters)
        self._gyro, self._tracker = GyroFilter(parameters), TrackerFilter(parameters)
        self._tachometers, self.inertia = TachometerFilter(parameters), InertiaEstimator(parameters)
        self._observer, self._adaptive = ModalObserver(parameters), None
        if parameters.navigation.fits_modes:
            self._adaptive = AdaptiveModalObserver(parameters, self.inertia)
        self._modes = self._adaptive or self._observer
        self._balance = MomentumBalance(parameters, self._modes.model)
        self._rate_filter = RateFilter(parameters)
        self._disturbance = DisturbanceObserver(parameters)
        is_followed = parameters.navigation.follows_oscillation
        self._oscillation = OscillationObserver(parameters) if is_followed else None
        self._limits = TorqueLimits(parameters.actuators)
        ramping = math.ceil(2 * parameters.actuators.ramp_time / parameters.period)
        self._restart_steps = float(parameters.navigation.pending_commands + 1 + ramping)
        """The steps after a wheel's isolation until the reallocated torque acts in full."""
        self._latency = LatencyCompensator(parameters) if parameters.may_get_late_attitude else None
        self.layout = Layout(
            NavigationState,
            started=1,
            has_two_samples=1,
            q_BN=4 * (has_attitude and not self._latency),
            omega=3,
            stored_momentum=3,
            commands=self._commands.layout,
            disturbance=3,
            gyro_trust=has_attitude,
            gyro=self._gyro.layout if has_attitude else 0,
            attitude_offset=3 * has_attitude,
            tachometers=self._tachometers.layout,
            modes=self._modes.model.state_size,
            sensitivity=self._adaptive.layout if self._adaptive else 0,
            inertia=self.inertia.layout,
            filtered_innovation=3 * self._rate_filter.is_on,
            oscillation=self._oscillation.layout if self._oscillation else 0,
            steps_since_fault=bool(parameters.wheel_faults),
            latency=self._latency.layout if self._latency else 0,
        )

    @subroutine("estimate", "next")
    def update(
        self, m: SensorMessage, torque: Array, health: SensorHealth, state: NavigationState
    ) -> tuple[StateEstimate, NavigationState]:
        """The estimate and the next state, given the last commanded torque [N·m]."""
        p, xp, started = self._p, namespace(torque), detached(state.started)
        wheels = wheel_health(m, p)
        if p.wheel_faults:
            torque = self._limits.limit(torque, wheels)
            health, state = self._restart_after_fault(wheels, health, state)
        fitted = map_record(detached, state.inertia)
        prior = self.inertia.estimates(fitted)
        inverse_inertia = attitude.inverse(prior.inertia)[0]
        history, commands = self._commands.push(torque, state.commands, wheels)
        acting = attitude.rotated(history, prior.misalignment)
        acted, by_delay = self._commands.mean_torque(acting, prior.delay)
        driven = p.period * acted
        impulse, latency = p.period * (acted + detached(state.disturbance)), state.latency
        if self._latency:
            step = self._gyro_step(m, impulse, history, prior, inverse_inertia, health, state)
            current, latency = self._latency.update(
                m.q_BN, xp.ones_like(started), step, started, latency
            )
        else:
            current = self._as_read(m, state)
        balance = self._predict(m, current.turn, impulse, prior.inertia, inverse_inertia, state)

        q_BN, omega, is_sound = m.q_BN, m.omega_BN_B, started * health.is_steady
        trust, gyro, offset = state.gyro_trust, state.gyro, state.attitude_offset
        if not p.task.is_rate:
            q_BN, omega, trust, gyro, offset = self._filter_motion(
                m, current, balance, history, prior, inverse_inertia, health.has_gyro, state
            )
            is_sound = is_sound * below(xp.abs(trust - state.gyro_trust), _TRUST_STEP)

        tachometers, stored = state.tachometers, transform(omega, p.actuators.rotor_inertia)
        if p.actuators.wheel_count:
            tachometers = self._tachometers.update(m.wheel_speeds, driven, tachometers, wheels)
            stored = stored + transform(tachometers.speeds, p.actuators.wheel_momenta)
            filling = xp.abs(tachometers.speeds) / like(p.actuators.wheel_max_speed, omega)
            is_sound = is_sound * below(largest(filling), _NEARLY_FULL)

        innovation = apply(prior.inertia, omega - balance.last_rate) - balance.expected
        step_in_torque, modes, sensitivity = p.period * by_delay, balance.modes, state.sensitivity
        given = balance, omega, innovation, driven, step_in_torque, is_sound, prior, fitted
        if self._adaptive:
            sureness = started if p.task.is_rate else trust
            excitation, fitted, modes, sensitivity = self._adaptive.update(
                *given, state.modes, sensitivity, sureness, started, state.has_two_samples
            )
        else:
            excitation, fitted = self.inertia.update(*given)
            if self._modes.model.state_size:
                unexplained = is_sound * (1 - excitation) * apply(inverse_inertia, innovation)
                modes = self._observer.update(modes, detached(unexplained), omega, started)
        fitted = map_record(detached, fitted)
        fit = self.inertia.estimates(fitted)
        rate, filtered = omega, state.filtered_innovation
        if self._rate_filter.is_on:
            rate, filtered = self._rate_filter.update(
                omega, is_sound * innovation, inverse_inertia, filtered
            )
            innovation = filtered
        disturbance = self._disturbance.update(innovation, excitation, is_sound, state.disturbance)
        unmodelled = disturbance = detached(disturbance)
        oscillation = state.oscillation
        if self._oscillation:
            oscillation = self._oscillation.update(
                innovation, state.disturbance, is_sound, oscillation
            )
            oscillation = map_record(detached, oscillation)
            unmodelled = self._oscillation.forecast(disturbance, fit.delay, oscillation)

        momentum = apply(fit.inertia, rate) + stored
        forecast = ModalForecast(modes, modes, modes, modes)
        if self._modes.model.state_size:
            momentum = momentum + self._modes.model.momentum(modes)
            forecast = self._modes.forecast(modes, rate, fit.delay)
            if self._adaptive:
                forecast = self._adaptive.rescaled(forecast, inverse_inertia)

        pending = commands._replace(torques=attitude.rotated(commands.torques, fit.misalignment))
        estimate = StateEstimate(
            q_BN, rate, momentum, tachometers.speeds, fit, unmodelled, pending, forecast, wheels
        )
        return estimate, NavigationState(
            started=xp.ones_like(started),
            has_two_samples=started,
            q_BN=empty(q_BN) if p.task.is_rate or self._latency else m.q_BN,
            omega=omega,
            stored_momentum=stored,
            commands=commands,
            disturbance=disturbance,
            gyro_trust=detached(trust),
            gyro=map_record(detached, gyro),
            attitude_offset=offset,
            tachometers=tachometers,
            modes=modes,
            sensitivity=sensitivity,
            inertia=fitted,
            filtered_innovation=filtered,
            oscillation=oscillation,
            steps_since_fault=state.steps_since_fault,
            latency=latency,
        )

    def _restart_after_fault(
        self, wheels: Array, health: SensorHealth, state: NavigationState
    ) -> tuple[SensorHealth, NavigationState]:
        """Forgets the inertia and the disturbance, which took the blame for the missing torque."""
        is_restarting = largest(1 - wheels) * below(state.steps_since_fault, self._restart_steps)
        kept = 1 - is_restarting

        def forgotten(part: Array) -> Array:
            return kept * part if part.shape[1] else part

        return health._replace(is_steady=kept * health.is_steady), state._replace(
            disturbance=kept * state.disturbance,
            oscillation=map_record(forgotten, state.oscillation),
            inertia=map_record(forgotten, state.inertia),
            steps_since_fault=detached(state.steps_since_fault + is_restarting),
        )

    def _as_read(self, m: SensorMessage, state: NavigationState) -> CurrentAttitude:
        """The attitude and the last period's turn, where every reading is new and timely."""
        started = detached(state.started)
        if self._p.task.is_rate:
            turn = started * self._p.period * (m.omega_BN_B + state.omega) / 2
        else:
            q_turn = attitude.relative(m.q_BN, first_or(started, state.q_BN, m.q_BN))
            turn = attitude.to_rotation_vector(q_turn / norm(q_turn))
        return CurrentAttitude(m.q_BN, turn, empty(turn), empty(turn))

    @subroutine("step")
    def _gyro_step(
        self,
        m: SensorMessage,
        impulse: Array,
        history: Array,
        fit: InertiaFit,
        inverse_inertia: Array,
        health: SensorHealth,
        state: NavigationState,
    ) -> GyroStep:
        """The last period by the gyro, and by the model between the gyro's two readings."""
        period, bias, stored = self._p.period, detached(state.gyro.bias), state.stored_momentum
        rate, momentum = m.omega_BN_B - bias, apply(fit.inertia, state.omega) + stored
        turn = self._balance.turn_between(state.omega, rate, momentum, impulse, inverse_inertia)
        threshold = self._balance.motion_threshold(
            history, turn / period, stored, fit.inertia, fit.effectiveness_bound
        )
        deviation = period * threshold / _THRESHOLD_DEVIATIONS
        return GyroStep(
            rate=rate,
            bias=bias,
            turn=turn,
            deviation=deviation
            + below(health.is_steady + 0 * deviation, 0.5) * _UNSTEADY_DEVIATION,
            is_trusted=health.has_gyro + 0 * deviation,
            modelled_turn=self._balance.modelled_turn(
                state.omega, momentum, impulse, state.modes, inverse_inertia
            ),
        )

    @subroutine("balance")
    def _predict(
        self,
        m: SensorMessage,
        turn: Array,
        impulse: Array,
        inertia: Array,
        inverse_inertia: Array,
        state: NavigationState,
    ) -> Balance:
        """The last period's momentum balance, given its turn [rad] and its impulse [N·m·s]."""
        q_turn = attitude.from_rotation_vector(turn)
        mean_rate, last_rate, modes = turn / self._p.period, state.omega, state.modes
        if self._modes.model.state_size and not self._p.task.is_rate:
            # Nothing could check the first gyro reading, and a wild one must not excite the modes.
            change = apply(inverse_inertia, impulse)
            miss = mean_rate - change / 2 - last_rate
            is_plausible = below(norm(miss) - norm(change), self._gyro.noise_threshold)
            correction = detached((1 - state.has_two_samples) * (1 - is_plausible)) * miss
            last_rate, modes = last_rate + correction, modes + self._modes.model.at_rest(correction)
        modal_rate = None
        if self._adaptive and not self._p.task.is_rate:
            # A stiff mode's model would turn attitude noise into more torque than there is.
            noise = (last_rate + m.omega_BN_B - detached(state.gyro.bias)) / 2 - mean_rate
            noise = no_longer_than(noise, self._gyro.noise_threshold)
            modal_rate = mean_rate + detached(state.gyro_trust * noise)
        return self._balance.update(
            q_turn, mean_rate, last_rate, inertia, state.stored_momentum, impulse, modes, modal_rate
        )

    @subroutine("q_BN", "omega", "trust", "gyro", "offset")
    def _filter_motion(
        self,
        m: SensorMessage,
        current: CurrentAttitude,
        balance: Balance,
        history: Array,
        fit: InertiaFit,
        inverse_inertia: Array,
        has_gyro: Array,
        state: NavigationState,
    ) -> tuple[Array, Array, Array, GyroState, Array]:
        """The filtered attitude and rate, and the next states of the gyro and tracker filters."""
        started, stored = detached(state.started), state.stored_momentum
        threshold = self._balance.motion_threshold(
            history, balance.mean_rate, stored, fit.inertia, fit.effectiveness_bound
        )
        mean, change = self._balance.end_rates(balance, inverse_inertia)
        last = map_record(detached, state.gyro)
        omega, trust, gyro = self._gyro.update(
            m.omega_BN_B, mean, change, detached(threshold), started, has_gyro, last
        )
        unexplained_turn = started * self._p.period * ((omega + balance.last_rate) / 2 - mean)
        if self._latency:
            unexplained_turn = unexplained_turn - current.jump
        offset = detached(self._tracker.update(unexplained_turn, state.attitude_offset))
        q_BN = current.q_BN + attitude.multiply(current.q_BN, transform(offset, np.eye(4)[1:] / 2))
        return q_BN, omega, trust, gyro, offset
