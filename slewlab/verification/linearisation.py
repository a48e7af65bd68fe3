"""The loop linearised at the goal: the spacecraft as built, and the controller with its memory."""

import math

import numpy as np
import scipy.linalg
from numpy.lib.stride_tricks import sliding_window_view
from scipy.sparse.csgraph import shortest_path

from agents.compiled_controller import compiled
from agents.controller import Controller, parameters_of
from agents.evaluation.rollout import Instant, fly_and_log
from bsk_envs.dynamics.equations import Equations, stated_losses
from bsk_envs.maths.draws import ChosenStarts, Draws
from bsk_envs.maths.tracer.graph import Graph
from bsk_envs.maths.tracer.subprogram import Subprogram
from bsk_envs.maths.tracer.symbolic import SymbolicArray
from bsk_envs.scenario.effects import Actuators, Environment, Perturbations, Sensors
from bsk_envs.scenario.envelope import Envelope
from bsk_envs.scenario.keep_out import Cone
from bsk_envs.scenario.limits import ACTION_SIZE, Allocation, TorqueLimits
from bsk_envs.scenario.model import Scenario
from bsk_envs.scenario.scales import Scales
from bsk_envs.support.errors import SimulationError
from bsk_envs.world.avionics import Avionics
from bsk_envs.world.measurement import Measurement
from bsk_envs.world.onboard import parameters_in_use
from flight_software.maths import attitude
from flight_software.maths.arrays import Array, Floats, join, like
from flight_software.maths.layout import Layout
from slewlab.verification.hold import SKEW_TURN, at_fixed_goal
from slewlab.verification.linear_loop import Ending, LinearLoop

_PROBE = 0.01
"""The size of the finite differences, as a share of the rate requirement."""
_DITHER = 1e-3
"""How far a new attitude reading is from the last, in probes, so that it is not a repeated one."""
_RESTING_STEPS, _RINGING_STEPS, _CALM_STEPS = 1_500, 4_000, 200
_WAKING_STEPS = 10
_SMALL_SLEW = 0.01
"""Of the large one. It hardly excites the modes, and still shows that a tracker is slow."""


def steps_per_reading(scenario: Scenario) -> int:
    """The control steps between attitude readings as built; the most, if that number varies."""
    periods = scenario.as_built.sensors.attitude_period / scenario.timing.control_period
    return 1 if scenario.reference.is_rate else max(1, math.ceil(periods - 1e-6))


def linearise(
    scenario: Scenario, controller: Controller, inertia: Floats, wheel_speeds: Floats | None = None
) -> LinearLoop:
    """The loop with ideal drives, after a slew that began with these wheel speeds [rad/s]."""
    scales, controller, built = Scales.of(scenario), compiled(controller), scenario.as_built
    rate = _PROBE * scenario.requirements.rate
    modal = np.linalg.norm(built.spacecraft.coupling, axis=1) * rate + 1e-30
    units = np.concatenate(
        [
            np.full(3, rate * scales.response_time),
            np.full(3, rate),
            modal * scales.response_time,
            modal,
        ]
    )
    torque_unit = scales.inertia * rate / scales.response_time
    kept = slice(3 * scenario.reference.is_rate, None)
    probes = np.diag(units)[kept]
    rest, state, ending = _at_goal(scenario, controller, inertia, wheel_speeds)
    frame = _Frame(scenario, controller, rest, _DITHER * units[:3])
    jacobian = _jacobian(frame, frame.at_rest(state), probes, torque_unit)
    plant = (
        _plant(scenario, inertia, rest.wheel_speeds)
        * np.append(units, torque_unit)
        / units[:, None]
    )
    age = max(built.sensors.attitude_latency - built.sensors.latency, 0.0)
    return LinearLoop(
        scenario.timing.control_period,
        built.sensors.latency + built.actuators.latency,
        plant[kept, kept],
        jacobian,
        frame.steps,
        age * (not scenario.reference.is_rate),
        torque_unit,
        ending,
    )


def _plant(scenario: Scenario, inertia: Floats, wheel_speeds: Floats) -> Floats:
    """The equations' Jacobian at rest, over a small turn, the rate, the modes and the torque.

    The wheels are no state of their own: they hold whatever momentum the rest does not.
    """
    craft = scenario.as_built.spacecraft
    graph, equations, modes = Graph(), Equations(craft), len(craft.modes)
    parts = Layout(turn=3, omega=3, eta=modes, eta_rate=modes, torque=ACTION_SIZE)
    inputs = graph.inputs(parts.size)
    x = parts.split(row := SymbolicArray.row(graph, inputs))
    body = like(equations.body(inertia, stated_losses(scenario)), row)
    stored = like(wheel_speeds @ craft.wheel_momenta, row)
    taken = x.omega @ inertia + x.eta_rate @ craft.coupling - attitude.cross(stored, x.turn)
    state = equations.layout.pack(
        q_BN=join(like([[1.0]], row), x.turn / 2),
        omega_BN_B=x.omega,
        wheel_speeds=wheel_speeds + taken @ Allocation(craft).spin_up,
        eta=x.eta,
        eta_rate=x.eta_rate,
    )
    motors = x.torque @ Allocation(scenario.spacecraft).motors  # allocated by the drawing
    net = motors - equations.friction(state, motors, body, like([[scenario.timing.step]], row))
    slope = equations.layout.split(equations.slope(state, net, x.torque * (not craft.wheels), body))
    slopes = join(2 * slope.q_BN[:, 1:], slope.omega_BN_B, slope.eta, slope.eta_rate).values()
    by_inputs = [graph.gradients([each], [1.0]) for each in slopes]
    jacobian = [totals.get(node, 0.0) for totals in by_inputs for node in inputs]
    values = graph.evaluate(jacobian, dict.fromkeys(inputs, 0.0), vars(np))
    return np.array(values, float).reshape(len(slopes), -1)


def undisturbed(scenario: Scenario) -> Scenario:
    """A fixed goal, without the noise, friction and disturbances that prevent an equilibrium."""
    # Cones do not act at a goal that is well clear of them.
    behind = [
        Cone(boresight=cone.boresight, direction=tuple(-np.array(cone.axis)), half_angle=1e-3)
        for cone in scenario.keep_out
    ]
    built, timings = scenario.as_built, {"latency", "attitude_period", "attitude_latency"}
    exact = {
        "sensors": Sensors(**built.sensors.model_dump(include=timings)),
        "actuators": Actuators(**built.actuators.model_dump(include={"latency", "ramp_time"})),
    }
    bare = {"keep_out": (), "magnetorquers": None}
    return at_fixed_goal(scenario.model_copy(update=bare)).model_copy(
        update={
            "actual": scenario.actual | {name: each.model_dump() for name, each in exact.items()},
            "task": scenario.task.model_copy(update={"tumble": 0.0}),
            "perturbations": Perturbations(),
            "environment": Environment(),
            "envelope": Envelope(),
            "margin_test": None,
            "keep_out": tuple(behind),
        }
    )


def _at_goal(
    scenario: Scenario, controller: Controller, inertia: Floats, speeds: Floats | None
) -> tuple[Measurement, Floats, Ending]:
    """The spacecraft and the controller's state once it has slewed about a skew axis and rests.

    Modes can ring on for hours after a slew, and a slew can fail. A small slew then stands in, or
    failing that none, so the loop is judged without all that a large one would have taught it.
    """
    ideal, keys = undisturbed(scenario), Draws.of_episodes(0, [0], "tuning").keys

    def probe(now: Instant) -> list[Array]:
        errors = join(now.truth.angle_error[:, None], now.truth.rate_error[:, None])
        return [errors, now.truth.q_BN, now.truth.wheel_speeds, now.state]

    def fly_from(turn: list[float], world: Scenario, first: int, last: int) -> list[Floats]:
        q_BR = attitude.from_rotation_vector(np.array([turn]))
        draws = ChosenStarts(keys, q_BR, inertia[None], None if speeds is None else speeds[None])
        return fly_and_log(world, controller, draws, "twin", last, probe, first).log

    def after_slew(turn: list[float]) -> tuple[Ending, list[Floats]]:
        required, has_modes = scenario.requirements, bool(scenario.as_built.spacecraft.modes)
        least = scenario.timing.steps + _RESTING_STEPS
        last = least + _RINGING_STEPS * has_modes
        try:
            log = fly_from(turn, ideal, least + 1 - _CALM_STEPS, last)
        except SimulationError:  # an unstable loop with ideal torque spins up without end
            return "lost", []
        # A ringing rate passes through zero, so one sample would not show rest.
        angle, rate = log[0][:, 0].T
        is_within = (angle <= required.angle) & (rate <= required.rate)
        is_slow = is_within & (rate < _PROBE * required.rate)
        is_calm = sliding_window_view(is_slow, _CALM_STEPS).all(axis=1)
        if not (is_calm.any() or is_within[-_CALM_STEPS:].all()):
            return "lost", []
        if has_modes and not is_calm.any():
            return "ringing", []
        return "at rest", [each[int(is_calm.argmax()) + _CALM_STEPS - 1] for each in log]

    ending, found = after_slew(SKEW_TURN)
    if not found:
        found = after_slew([_SMALL_SLEW * each for each in SKEW_TURN])[1]
    if not found:
        goal = {} if scenario.reference.is_rate else {"reference.kind": "identity"}
        log = fly_from([0.0] * 3, ideal.with_overrides(goal), _WAKING_STEPS, _WAKING_STEPS)
        found = [each[-1] for each in log]
    _, q_BN, wheel_speeds, state = found
    rest = Measurement.at_rest(ideal)
    rest.wheel_speeds[:] = wheel_speeds
    # A controller may remember the attitude, so that keeps its sign, or in a rate task its value.
    rest.q_BN[:] = q_BN if scenario.reference.is_rate else np.sign(q_BN[0, 0]) * rest.q_BN
    return rest, state, ending


class _Frame:
    """The controller, behind any attitude filter, from one attitude reading to the next.

    Its state is the controller's and then the filter's.
    """

    def __init__(
        self, scenario: Scenario, controller: Controller, rest: Measurement, dither: Floats
    ) -> None:
        self.steps, self._controller, self._rest = steps_per_reading(scenario), controller, rest
        self._is_rate, self._dither = scenario.reference.is_rate, dither
        self._limits = TorqueLimits(scenario.spacecraft)
        counts = len(scenario.as_built.spacecraft.modes), len(scenario.spacecraft.modes)
        self._known_modes = np.kron(np.eye(2), np.eye(*counts))
        in_use = parameters_in_use(scenario, parameters_of(controller))
        self._avionics = Avionics(scenario, in_use.model_copy(update={"dumping": None}))
        self._filter = Subprogram(self._filtered) if self._avionics.filter else None

    def _filtered(self, q_BN: Array, gyro: Array, is_new: Array, state: Array) -> list[Array]:
        state = self._avionics(q_BN, gyro, is_new, gyro[:, :0], gyro[:, :0], state)
        return [state, *self._avionics.estimates(q_BN, gyro, state)]

    def at_rest(self, state: Floats) -> Floats:
        """The state just before a reading, once the filter's gains have settled."""
        own, rest = np.zeros((1, self._avionics.state_size)), self._rest
        if self._filter:
            for step in range(_RESTING_STEPS // self.steps * self.steps):
                is_new = np.full((1, 1), float(step % self.steps == 0))
                own = self._filter(rest.q_BN, rest.omega_BN_B, is_new, own)[0]
        state = np.hstack([state, own])
        if self.steps > 1:  # the slew ended anywhere within a frame
            still = np.zeros((1, self.steps, 6 + len(self._known_modes)))
            state = self(still, state, dither=-1.0)[1]
        return state

    def __call__(
        self, motions: Floats, state: Floats, dither: float = 1.0
    ) -> tuple[Floats, Floats]:
        """Each step's torque and the last state, given a row of the plant's state for each step."""
        state, own = np.hsplit(state, [self._controller.state_size])
        turn = attitude.from_rotation_vector(motions[:, 0, :3] + dither * self._dither)
        torques = []
        for step in range(self.steps):
            m = self._rest.map(lambda values: np.repeat(values, len(motions), axis=0))
            m.q_BN, m.omega_BN_B[:] = attitude.multiply(m.q_BN, turn), motions[:, step, 3:6]
            m.modal_state[:] = motions[:, step, 6:] @ self._known_modes
            if self._is_rate:
                m.q_RN[:] = m.q_BN
            if self._filter:
                is_new = np.full((len(motions), 1), float(step == 0))
                m.readings = np.hstack([m.q_BN, m.omega_BN_B, is_new])
                own, m.q_BN, m.omega_BN_B = self._filter(m.q_BN, m.omega_BN_B, is_new, own)
            torque, state = self._controller(m, state)
            torques.append(self._limits.limit(torque))
        return np.hstack(torques), np.hstack([state, own])


def _jacobian(frame: _Frame, state: Floats, probes: Floats, torque_unit: Floats) -> Floats:
    """Central differences, over the states that motion reaches and that reach the torque."""
    probes, width = scipy.linalg.block_diag(*[probes] * frame.steps), 3 * frame.steps

    def respond(motions: Floats, changes: Floats) -> tuple[Floats, Floats]:
        motions, changes = np.vstack([motions, -motions]), np.vstack([changes, -changes])
        torque, following = frame(motions.reshape(len(motions), frame.steps, -1), state + changes)
        torque = torque / np.tile(torque_unit, frame.steps)
        plus, minus = np.split(np.hstack([torque, following]), 2)
        return np.hsplit((plus - minus) / 2, [width])  # type: ignore[return-value]

    # Each state is probed by as much as the probes of motion move it within a few frames.
    changes, reach = np.zeros((len(probes), state.shape[1])), np.zeros(state.shape[1])
    for step in range(3):
        changes = respond(probes * (step == 0), changes)[1]
        reach = np.maximum(reach, np.abs(changes).max(axis=0))
    moved = np.flatnonzero(reach > 1e-5 * np.abs(state[0]) + 1e-30)
    inputs = scipy.linalg.block_diag(probes, np.diag(reach)[moved])
    torque, following = respond(*np.hsplit(inputs, [probes.shape[1]]))
    jacobian = np.hstack([torque, following[:, moved] / reach[moved]]).T

    links = np.abs(jacobian[:, len(probes) :]) > 1e-4
    graph = np.hstack([np.zeros((len(links), width)), links])
    matters = np.isfinite(shortest_path(graph, indices=range(width), unweighted=True)).any(axis=0)
    return jacobian[matters][:, np.append(np.ones(len(probes), bool), matters[width:])]
