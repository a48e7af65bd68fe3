"""A batch of episodes: dynamics, actuators, sensors and reference, stepped together."""

import numpy as np
from numba import njit

from bsk_envs import attitude
from bsk_envs.actuators import TorqueErrors, WheelDrives
from bsk_envs.arrays import Array, Floats, as_numpy, like
from bsk_envs.delay import DelayLine
from bsk_envs.draws import ALL, ChosenStarts, Draws, Rows
from bsk_envs.dynamics import make_dynamics
from bsk_envs.dynamics.interface import Dynamics, Span, Start
from bsk_envs.envelope import active_sizes, episode_share
from bsk_envs.errors import SimulationError
from bsk_envs.inertia import draw_inertia
from bsk_envs.measurement import Measurement
from bsk_envs.orbit import Orbit
from bsk_envs.perturbations import effect_strength, is_edge_case
from bsk_envs.references.generators import Target, make_generator
from bsk_envs.scenario.envelope import Effect
from bsk_envs.scenario.model import Scenario
from bsk_envs.sensors import Sensors

Views = tuple[Measurement, Measurement]
"""The true state, and the same as measured."""


class World:
    """`size` independent episodes of a scenario.

    Given dynamics whose state is a torch tensor, `step` can be differentiated.
    """

    def __init__(self, scenario: Scenario, size: int, backend: str | Dynamics) -> None:
        self.scenario = scenario
        is_name = isinstance(backend, str)
        self.dynamics: Dynamics = make_dynamics(scenario, size, backend) if is_name else backend  # type: ignore[arg-type, assignment]
        self.sensors = Sensors(scenario, size)
        self.steps = np.zeros(size, np.int64)
        self.inertia = np.zeros((size, 3, 3))
        self._draws = Draws(np.zeros(size, np.uint64))
        self._reference = make_generator(scenario, size)
        self._torque_errors = TorqueErrors(scenario, size)
        self._drives = WheelDrives(scenario, size)
        self._wheels = slice(7, 7 + len(scenario.spacecraft.wheels))
        width = self.dynamics.state.shape[1]
        self._service = active_sizes(scenario)
        delay = self._service["delay"]
        self._commands = DelayLine(scenario, scenario.actuators.latency, size, 3, delay)
        self._readings = DelayLine(scenario, scenario.sensors.latency, size, width)
        self._period = scenario.timing.control_period
        self._end = round(self._period * 1e9)
        self._reading_instant = self._end - self._readings.nanoseconds
        failure = scenario.actuators.failure
        self._failure_time = failure.time - 1e-9 if failure else np.inf

    def reset(self, draws: Draws, rows: Rows = ALL) -> Views:
        """Start the episodes of `draws` in `rows`, and return the views of those rows."""
        self._draws.keys[rows] = draws.keys
        self.steps[rows] = 0
        self._reference.reset(rows, draws)
        target = self._reference.sample(rows, np.zeros(len(draws)))
        state = self._draw_state(draws, target)
        if isinstance(draws, ChosenStarts):
            self.inertia[rows] = draws.inertia
            state[:, :4] = attitude.multiply(target.q_RN, attitude.canonical(draws.q_BR))
            if draws.wheel_speeds is not None:
                state[:, self._wheels] = draws.wheel_speeds
        else:
            spread = self._in_service("inertia", draws) if self._service["inertia"] else None
            self.inertia[rows] = draw_inertia(self.scenario, draws, spread)
        losses = self._draw_wheel_losses(draws)
        self.dynamics.reset(rows, Start(state, self.inertia[rows], losses, Orbit.draw_phase(draws)))
        self._torque_errors.reset(rows, draws)
        self._drives.reset(rows, state[:, self._wheels])
        self.sensors.reset(rows, draws)
        self._commands.reset(rows, draws, 0.0)
        self._readings.reset(rows, draws, state)
        begun = self.dynamics.state[rows]
        return self._views(rows, begun, begun, target)

    def step(self, torque: Array) -> Views:
        """Hold a commanded body torque [N·m], which is within limits, for one control period."""
        _require_finite(torque, "commanded torque", self.steps)
        t = self._times()
        torque = self._torque_errors.distort(torque, self._draws, self.steps)
        outside = like(self._torque_errors.outside(t, self.dynamics.state[:, 4:7]), torque)
        failed = t >= self._failure_time
        self._commands.push(torque)
        self._fly_between(0, self._reading_instant, torque, outside, failed)
        self._readings.push(self.dynamics.state)
        if self._reading_instant < self._end:
            self._fly_between(self._reading_instant, self._end, torque, outside, failed)
        self.sensors.drift(self._draws, self.steps)
        self.steps += 1
        state = self.dynamics.state
        _require_finite(state, "simulated state", self.steps)
        target = self._reference.sample(ALL, self._times())
        return self._views(ALL, state, self._readings.late(state), target)

    def _times(self) -> Floats:
        return np.multiply(self.steps, self._period)

    def _fly_between(
        self, begin: int, end: int, torque: Array, outside: Array, failed: np.ndarray
    ) -> None:
        """Fly a part of the period [ns]: on the older command until the newer one arrives."""
        if self._service["delay"]:
            arrival = np.clip(self._commands.parts, begin, end)
        else:
            arrival = min(max(self._commands.nanoseconds, begin), end)
        for age, span in ((1, arrival - begin), (0, end - arrival)):
            if isinstance(span, np.ndarray) or span:
                self._advance(self._commands.late(torque, age), outside, failed, span / 1e9)

    def _in_service(self, effect: Effect, draws: Draws) -> Floats:
        """A column with each episode's size of one of the envelope's effects."""
        return self._service[effect] * episode_share(self.scenario, effect, draws)

    def _advance(self, torque: Array, outside: Array, failed: np.ndarray, duration: Span) -> None:
        if not self.scenario.spacecraft.wheels:
            self.dynamics.advance(torque[:, :0], torque + outside, duration)
            return
        wanted = self.dynamics.allocate(torque, failed)
        speeds = self.dynamics.state[:, self._wheels]
        motor_torques = self._drives.respond(wanted, speeds, failed, duration)
        self.dynamics.advance(motor_torques, outside, duration)

    def _views(self, rows: Rows, state: Array, sensed: Array, target: Target) -> Views:
        q_RN, omega_RN_R, domega_RN_R = [like(values, state) for values in target]

        def view(q_BN: Array, omega: Array, speeds: Array, modal_state: Array) -> Measurement:
            goal = q_BN if self.scenario.reference.is_rate else q_RN
            return Measurement(q_BN, omega, goal, omega_RN_R, speeds, modal_state, domega_RN_R)

        truth = view(*self._split(state))
        if self.sensors.are_ideal and sensed is state:
            return truth, truth
        q_BN, omega, speeds, modal_state = self._split(sensed)
        read = self.sensors.read(
            rows, (q_BN, omega, speeds), self._draws.take(rows), self.steps[rows]
        )
        return truth, view(*read, modal_state)

    def _split(self, state: Array) -> tuple[Array, Array, Array, Array]:
        return state[:, :4], state[:, 4:7], state[:, self._wheels], state[:, self._wheels.stop :]

    def _draw_state(self, draws: Draws, target: Target) -> Floats:
        scenario = self.scenario
        state = np.zeros((len(draws), self.dynamics.state.shape[1]))
        start = scenario.task.start
        if start == "reference" or (start == "auto" and scenario.reference.kind == "file"):
            state[:, :4], state[:, 4:7] = target.q_RN, target.omega_RN_R
        else:
            state[:, :4] = attitude.nearest(draws.direction("start", 4), target.q_RN)
        if scenario.randomisation.edge_probability:
            angle = scenario.requirements.angle * 10 ** (3 * draws.uniform("near start", 1) - 1.5)
            turn = attitude.from_rotation_vector(angle * draws.direction("near start axis", 3))
            is_near = is_edge_case(scenario, "start", draws)
            state[:, :4] = np.where(is_near, attitude.multiply(target.q_RN, turn), state[:, :4])
        if scenario.task.tumble or self._service["tumble"]:
            rate = scenario.task.tumble * effect_strength(scenario, "tumble", draws)
            rate = np.maximum(rate, self._in_service("tumble", draws))
            state[:, 4:7] += rate * draws.direction("tumble", 3)
        if scenario.actuators.initial_speed or self._service["momentum"]:
            top = scenario.spacecraft.wheel_values("max_speed")
            share = scenario.actuators.initial_speed * effect_strength(scenario, "momentum", draws)
            share = np.maximum(share, self._in_service("momentum", draws))
            spread = 2 * draws.uniform("wheel speeds", len(top)) - 1
            state[:, self._wheels] = top * np.minimum(share, 1) * spread
        return state

    def _draw_wheel_losses(self, draws: Draws) -> Floats:
        table = self.scenario.actuators
        losses = np.array(
            [
                table.min_torque,
                table.coulomb_friction,
                table.viscous_friction,
                table.static_friction,
            ]
        )
        losses = losses * effect_strength(self.scenario, "friction", draws)
        if not self._service["friction"]:
            return losses
        torque, speed = map(self.scenario.spacecraft.wheel_values, ("max_torque", "max_speed"))
        dry, viscous = torque.min(), 2 * (torque / speed).min()
        usual = np.array([0, dry, viscous, dry * bool(table.static_friction)])
        return np.maximum(losses, usual * self._in_service("friction", draws))


def _require_finite(values: Array, what: str, steps: np.ndarray) -> None:
    if (row := _first_not_finite(as_numpy(values))) >= 0:
        raise SimulationError(
            f"the {what} is not finite at control step {steps[row]}. Check the "
            "controller, and that timing.integration_step is short enough for this spacecraft."
        )


@njit(cache=True)
def _first_not_finite(values: Floats) -> int:
    for row in range(len(values)):
        for column in range(values.shape[1]):
            if not np.isfinite(values[row, column]):
                return row
    return -1
