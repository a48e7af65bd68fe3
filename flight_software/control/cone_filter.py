"""A safety filter that keeps any command out of the cones, with the same work in every step."""

import math
from typing import NamedTuple

import numpy as np

from flight_software.control import nutation as nutations
from flight_software.control.allocation import Allocation, TorqueLimits
from flight_software.control.nutation import Nutation
from flight_software.guidance.plan import Plan
from flight_software.maths import attitude
from flight_software.maths.arcs import Vectors, nearest_approach, side_by_side
from flight_software.maths.arrays import (
    Array,
    apply,
    blend,
    detached,
    dot,
    greater,
    join,
    largest,
    lesser,
    like,
    namespace,
    norm,
    transform,
    within,
)
from flight_software.maths.subroutines import subroutine
from flight_software.messages import Cones
from flight_software.parameters import FlightParameters

BRAKING_FRACTION = 0.85
"""The fraction of the torque that a stop counts on. The rest makes up for errors in the model."""
_MOST_GYROSCOPIC = 0.55
"""The fraction of the torque that ω × H may take. The rest steers, with the inertia in doubt."""
_GYROSCOPIC_LOSS = 0.75
"""How much of that fraction a stop loses. It is under 1, since ω × H falls with the rate."""
_MOST_FEED_FORWARD = 0.5
"""The largest fraction of the torque that a stop leaves to a steady disturbance."""
_CROSS_TRACK_BY_INERTIA = 0.3
"""The most cross-track error by a change of rate and an unsure inertia, over the lag's turn."""
_CROSS_TRACK_BY_NUTATION = 0.5
"""The same from a rate that nutates by a radian or more in half the lag."""
_HUB_DRIFT = 0.8
"""A light hub's cross-track error, per squared stopping turn and modal inertia ratio [1/rad]."""
_CORRECTIONS = 2
"""How often the action is projected onto the linearised constraints."""
_LONGEST_STEP = 3.0
"""The longest such projection, in torque limits."""
_MOST_STRETCH = 6.0
"""The largest factor by which a projection makes up for an actuator at its limit."""
_LEAST_RATE = 1e-7 * np.array([0.48, 0.6, 0.64])
"""A rate too small to matter, which gives a body at rest an axis to stop about [rad/s]."""
_NEGLIGIBLE_ACTION = 0.05
"""A change of rate from less than this fraction of the torque limit adds no cross-track error."""
_TOLERATED = 0.1
"""The fraction of the margin that the projections may leave unmet before braking is mixed in."""
_LEAST_TOLERANCE = 1e-4
"""Added to that tolerance, which is a divisor, for a margin of zero [rad]."""
_ESCAPE_FRACTION = 0.5
"""The fraction of the allowed rate at which a boresight is asked to leave a cone's margin."""
_STEERING_GAIN = 0.2
"""In such tolerances: by how much a steered stop must do better to be taken whole."""
_DEEPEST = 2.0
"""In such tolerances: how much further in a command may end before it is refused outright."""
_DAMPING_ONSET = 4.0
"""Rate damping takes over wholly once ω × H is past the torque limit by the inverse of this."""


class Stop(NamedTuple):
    """What every trial action of one control step shares."""

    cones: Cones
    """In the body axes of the period's middle, and widened by the margin."""
    coasting_rate: Array
    """The body rate after a period with no torque [rad/s]."""
    responses: Array
    """What full torque about each axis adds to that rate, axis after axis [rad/s]."""
    steady_torque: Array
    """The torque against the disturbance and the modes [N·m]."""
    max_rate: Array
    """The rate that no correction may exceed [rad/s]."""
    nutation_error: Array
    """The cross-track error by nutation, for each unit of rate [s]."""


class Constraints(NamedTuple):
    """A column for each cone, and one for the rate."""

    margin: Array
    """What a stop leaves to spare, which is negative for an unsafe action [rad]."""
    gradient: Vectors
    """Its gradient by the action [rad]."""


class ConeFilter:
    """An action is safe if a backup controller could then brake the body clear of the cones.

    The backup brakes about the axis of rotation. From the rate ω, with deceleration a and lag τ,
    it turns through ψ = ωτ + ω²/2a. For each cone, the constraint is

        h = θ(ψ) - half angle - margin - e ≥ 0

    where θ is the least angle from the boresight to the cone's axis within that turn, and e is a
    cross-track error. If the model holds, braking keeps h from falling, so a safe action exists.
    The action is projected onto the linearised constraints, and braking is mixed in where that is
    not enough. `is_routed` says that the commands follow a route, and do not press on the cones.
    """

    def __init__(self, parameters: FlightParameters, is_routed: bool = True) -> None:
        assert parameters.keep_out is not None
        self._p, self._keep_out, actuators = parameters, parameters.keep_out, parameters.actuators
        self._may_be_wedged = not is_routed and parameters.cone_count > 1
        self._limits, self._allocation = TorqueLimits(actuators), Allocation(actuators)
        self._spared = Allocation(actuators, parameters.keep_out.spared_wheel)
        spared = range(parameters.watched_wheels) or [None]
        self._failure_loading = np.hstack([Allocation(actuators, k).loading for k in spared])
        """From a body torque to each wheel's fraction of its limit, with each dead in turn."""
        acceleration = parameters.scales.acceleration
        self._negligible_change = _NEGLIGIBLE_ACTION * parameters.period * float(acceleration.min())
        """The change of rate that adds no cross-track error [rad/s]."""
        self._least_torque = float(parameters.scales.torque.min())
        """The torque limit of the weakest axis [N·m]."""
        self._most_acceleration = float(acceleration.max())
        """The acceleration limit of the most agile axis [rad/s²]."""
        modal = parameters.navigation.observed_modes.inertia.reshape(3, 3)
        ratios = np.linalg.eigvals(np.linalg.solve(parameters.body.hub_inertia + modal, modal))
        self._modal_ratio = float(ratios.real.max())
        """The largest fraction of the inertia about any axis that is the observed modes'."""

    @subroutine("safe_action")
    def update(self, plan: Plan, action: Array, max_rate: Array, margin: Array) -> Array:
        """The action as it is if it is safe, and else a safe one near it.

        No correction takes the rate past `max_rate` [rad/s], unless the action itself does. The
        boresights are kept `margin` [rad] outside the cones.
        """
        lag, load, health = self._keep_out.braking_lag, self._allocation.load, plan.wheel_health
        nutation = nutations.about(plan.inertia, plan.momentum)
        stop, priority, outside = self._prepare(plan, nutation, action, max_rate, margin)
        for _ in range(_CORRECTIONS):
            action = self._project(action, self._constraints(action, plan, stop), health)

        tolerated = _TOLERATED * margin + _LEAST_TOLERANCE
        braking = self._braking(plan, stop, priority, tolerated)
        left, braked = (
            self._least_margin(action, plan, stop),
            self._least_margin(braking, plan, stop),
        )
        needed = within((-left - tolerated) / greater(braked - left, tolerated), 0.0, 1.0)
        needed = needed * within((braked - left) / tolerated, 0.0, 1.0)
        if self._may_be_wedged:
            # Commands that trade one cone's margin for another's would creep into both. Inside
            # a cone no command has any margin, and one that does better than braking must pass.
            depth = lesser((-left - tolerated) / _DEEPEST, -largest(-outside))
            needed = greater(needed, within(depth / tolerated, 0.0, 1.0))
        action = blend(detached(needed), action, detached(braking))

        # Past what the torque can counter no axis can be held, and a push would only precess.
        damping = -apply(plan.inertia, nutation.averaged(plan.omega, self._p.period)) / lag
        damping = self._limits.to_action(damping + stop.steady_torque)
        overload = within(_DAMPING_ONSET * (load(priority, health) - 1), 0.0, 1.0)
        return blend(overload, action, self._limits.limit_action(damping, health))

    @subroutine("stop", "priority", "outside")
    def _prepare(
        self, plan: Plan, nutation: Nutation, action: Array, max_rate: Array, margin: Array
    ) -> tuple[Stop, Array, Array]:
        """Also the torque that holds the present rate [N·m], and each cone's distance [rad]."""
        p, lag = self._p, self._keep_out.braking_lag
        half_turn = attitude.from_rotation_vector(plan.omega * (p.period / 2))
        cones = Cones.from_packed(self._keep_out.boresights, plan.cones).seen_from(half_turn)
        steady = 0 * plan.feed_forward if p.task.is_moving else plan.feed_forward
        priority = attitude.cross(plan.omega, plan.momentum) + steady

        def change(torque: Array) -> Array:
            return p.period * nutation.averaged(apply(nutation.inverse_inertia, torque), p.period)

        full = (0 * priority + self._limits.to_torque(like(axis, action)) for axis in np.eye(3))
        responses = join(*(change(attitude.rotated(each, plan.misalignment)) for each in full))
        coasting = plan.omega - change(priority) + like(_LEAST_RATE, action)
        max_rate = greater(norm(_rate_after(action, coasting, responses)), max_rate)
        nutation_error = (
            lag * _CROSS_TRACK_BY_NUTATION * lesser(nutation.frequency() * lag / 2, 1.0)
        )

        # From inside a cone, no more is asked than can be had within the limits on the rate.
        gyroscopic_rate = self._least_torque / (norm(plan.momentum) + 1e-9)
        escape_rate = _ESCAPE_FRACTION * lesser(max_rate, gyroscopic_rate)
        escape = escape_rate * (lag / 2 + escape_rate / (2 * self._most_acceleration))
        outside = cones.margins()
        edge = lesser(cones.half_angle + outside + escape, cones.half_angle + margin)
        cones = cones._replace(half_angle=edge)
        return Stop(cones, coasting, responses, steady, max_rate, nutation_error), priority, outside

    @subroutine("action")
    def _braking(self, plan: Plan, stop: Stop, priority: Array, tolerated: Array) -> Array:
        """The backup's action. It steers too, once braking alone would stop in the wrong place."""
        hub_momentum = apply(plan.inertia, plan.omega)
        torque = priority - hub_momentum / self._keep_out.braking_lag
        torque, priority = (attitude.rotated(x, -plan.misalignment) for x in (torque, priority))
        health = plan.wheel_health
        braking = self._limits.to_action(self._allocation.prioritised(torque, priority, health))
        steers = greater(1 - self._allocation.load(hub_momentum, health) / self._p.period, 0.0)
        constraints = self._constraints(braking, plan, stop)
        steered = self._project(braking, constraints, health)
        if self._modal_ratio:  # a light hub drifts off a stop that only brakes
            gained = self._least_margin(steered, plan, stop) + largest(-constraints.margin)
            steers = greater(steers, within(gained / (_STEERING_GAIN * tolerated), 0.0, 1.0))
        return blend(steers, braking, steered)

    def _stopping_load(self, torque: Array, health: Array) -> Array:
        """The busiest wheel's fraction of its limit. Until one has died, any may in the stop."""
        if not self._p.wheel_faults:
            return self._spared.load(torque)
        at_worst = largest(namespace(torque).abs(transform(torque, self._failure_loading)))
        return blend(largest(1 - health), at_worst, self._allocation.load(torque, health))

    def _least_margin(self, action: Array, plan: Plan, stop: Stop) -> Array:
        return -largest(-self._constraints(action, plan, stop).margin)

    @subroutine("constraints")
    def _constraints(self, action: Array, plan: Plan, stop: Stop) -> Constraints:
        """h for each cone and for the rate, after a period of this action."""
        p, lag, cones = self._p, self._keep_out.braking_lag, stop.cones
        rate = _rate_after(action, stop.coasting_rate, stop.responses)
        change, speed = rate - plan.omega, norm(rate) + 1e-9
        axis, momentum, inertia = rate / speed, plan.momentum, plan.inertia
        if not p.actuators.wheel_count:
            momentum = momentum + apply(plan.inertia, change)
        if self._modal_ratio:
            inertia = inertia + like(p.navigation.observed_modes.inertia, rate)
        health = plan.wheel_health
        spare = 1 - lesser(self._allocation.load(stop.steady_torque, health), _MOST_FEED_FORWARD)
        gyroscopic = self._stopping_load(attitude.cross(rate, momentum), health) / spare
        fraction = BRAKING_FRACTION * spare * (1 - _GYROSCOPIC_LOSS * lesser(gyroscopic, 1.0))
        braking_load = self._stopping_load(apply(inertia, axis), health)
        time_per_rate = plan.inertia_margin * braking_load / fraction

        # A body whose inertia is still in doubt may be turning faster than this, and to one side.
        bound = plan.effectiveness_bound
        fastest = speed + lesser((bound - 1) * norm(change), speed * bound)
        turn = lesser(fastest * (lag + fastest * time_per_rate / 2), 2 * math.pi)
        turn_by_speed = (lag + fastest * time_per_rate) * fastest / speed
        by_change, by_speed = (
            lesser((bound - 1) / 2, _CROSS_TRACK_BY_INERTIA) * lag,
            stop.nutation_error,
        )
        size = norm(join(change, self._negligible_change + 0 * speed))
        cross_track = by_change * (size - self._negligible_change) + by_speed * speed
        if self._modal_ratio:
            drift = _HUB_DRIFT * self._modal_ratio
            # The derivative of this term makes training diverge.
            cross_track = cross_track + detached(drift * turn * turn)
            by_speed = by_speed + 2 * drift * turn * turn_by_speed

        along = Vectors.of(axis)
        # From inside a cone every stop begins there, so it is enough that it ends outside.
        nearest = nearest_approach(cones.boresight, cones.direction, along, turn, skip_start=True)
        by_rate = nearest.by_axis.times(1 / speed)
        by_rate = by_rate.plus(along.times(nearest.by_length * turn_by_speed))
        by_rate = by_rate.minus(Vectors.of(by_change * change / size + by_speed * axis))
        allowed = lesser(stop.max_rate, speed * _MOST_GYROSCOPIC / (gyroscopic + 1e-6))
        return Constraints(
            join(nearest.angle - cones.half_angle - cross_track, (allowed - speed) * turn_by_speed),
            side_by_side(by_rate, along.times(-turn_by_speed)).mapped_by(stop.responses),
        )

    @subroutine("projected")
    def _project(self, action: Array, constraints: Constraints, health: Array) -> Array:
        """The least change that meets each linearised constraint, within the actuators' limits."""
        # Training sees a plain projection; the other derivatives are steep, and make it diverge.
        gradient = constraints.gradient.map(detached)
        steepness = gradient.length()
        lengths = lesser(greater(-constraints.margin, 0.0) / steepness, _LONGEST_STEP)
        step = gradient.times(lengths / steepness).summed()
        gained = dot(self._limits.limit_action(action + step, health) - action, step)
        stretch = (dot(step, step) + 1e-12) / (greater(gained, 0.0) + 1e-12)
        stretched = action + detached(lesser(stretch, _MOST_STRETCH)) * step
        return self._limits.limit_action(stretched, health)


def _rate_after(action: Array, coasting_rate: Array, responses: Array) -> Array:
    parts = (responses[:, 3 * k : 3 * k + 3] * action[:, k : k + 1] for k in range(3))
    return sum(parts, coasting_rate)
