"""The equations of motion. The twin, its gradient, the margins and the optimum all come from here.

    H = Jω + Σ Js Ω g + δᵀη'          f = Kη + Cη'
    (J - Σ Js g gᵀ - δᵀδ) ω' = -ω × H + δᵀf - Σ u g + L
    q' = ½ q ⊗ (0, ω)          Ω' = u/Js - g·ω'          η'' = -δω' - f

Everything is SI and in body axes, with a row for each spacecraft.
"""

import math

import numpy as np

from bsk_envs.scenario.hardware import Hardware
from bsk_envs.scenario.model import Scenario
from bsk_envs.scenario.spacecraft import Spacecraft
from flight_software.maths import attitude
from flight_software.maths.arrays import (
    Array,
    Floats,
    apply,
    below,
    detached,
    join,
    like,
    namespace,
    transform,
    within,
)
from flight_software.maths.layout import Layout

BODY = Layout(inertia=9, hub_inverse=9, min_torque=1, coulomb=1, viscous=1)
"""What may differ between episodes. Matrices have their rows side by side."""
ORBIT = Layout(tide=3, field=3, dipole=3)
"""The position at a length of √(3μ/r³) and the magnetic field, both in N, and the body's dipole."""


def state_layout(spacecraft: Spacecraft) -> Layout:
    """The parts of a state: wheel speeds are relative to the body, and η is in √kg·m."""
    wheels, modes = len(spacecraft.wheels), len(spacecraft.modes)
    return Layout(q_BN=4, omega_BN_B=3, wheel_speeds=wheels, eta=modes, eta_rate=modes)


def stated_losses(scenario: Scenario) -> Floats:
    """A row with the wheels' minimum torque, and their Coulomb, viscous and static friction."""
    table = scenario.as_built.actuators
    friction = table.coulomb_friction, table.viscous_friction, table.static_friction
    return np.array([[table.min_torque, *friction]])


class _Vectors:
    """The wheel axes or the couplings: the `stated` rows, or else each episode's `own`, flat."""

    def __init__(self, stated: Floats, own: Array) -> None:
        self._stated, self._own = stated, own

    def summed(self, weights: Array, factors: Floats | float = 1.0) -> Array:
        """The sum of the vectors, each times its weight and its constant factor."""
        if not self._own.shape[1]:
            return transform(weights, np.reshape(factors, (-1, 1)) * self._stated)
        rows = namespace(weights).reshape(self._own, (-1, *self._stated.shape))
        return ((weights * like(factors, weights))[:, None, :] @ rows)[:, 0]

    def along(self, vector: Array) -> Array:
        """The dot product of each with `vector`."""
        return apply(self._own, vector) if self._own.shape[1] else transform(vector, self._stated.T)


class Equations:
    """`state` is a row of `self.layout`, `body` one of `BODY`, and `step` a column of times.

    Modes and wheel axes are constants, unless they vary. Each `body` then goes on with its own.
    """

    def __init__(
        self, spacecraft: Spacecraft, modes_vary: bool = False, axes_vary: bool = False
    ) -> None:
        self._craft, self.layout = spacecraft, state_layout(spacecraft)
        self._moving_inertia: Floats = spacecraft.moving_inertia.ravel()
        modes, wheels = len(spacecraft.modes) * modes_vary, len(spacecraft.wheels) * axes_vary
        self._varied = Layout(
            coupling=3 * modes, stiffness=modes, damping=modes, wheel_axes=3 * wheels
        )
        self.body_size = BODY.size + self._varied.size

    def body(
        self, inertia: Floats, wheel_losses: Floats, hardware: Hardware | None = None
    ) -> Floats:
        """Rows for `body`, from 3×3 inertias, rows like `stated_losses`, and what varies."""
        flat, moving, varied = inertia.reshape(-1, 9), self._moving_inertia, []
        if hardware and self._varied.size:
            moving = hardware.moving_inertia(self._craft.wheel_values("inertia")).reshape(-1, 9)
            parts = {
                k: x.reshape(len(x), math.prod(x.shape[1:])) for k, x in vars(hardware).items()
            }
            varied = [self._varied.pack(**parts)]
        return join(flat, attitude.inverse(flat - moving)[0], wheel_losses[:, :3], *varied)

    def motor_torques(self, state: Array, commands: Array, body: Array) -> Array:
        """What the motors make of their commands, limited in Basilisk's order."""
        xp, speeds = namespace(state), self.layout.split(state).wheel_speeds
        top_torque, top_speed = map(self._craft.wheel_values, ("max_torque", "max_speed"))
        motor = within(commands, -top_torque, top_torque)
        motor = xp.where(xp.abs(motor) < BODY.split(body).min_torque, 0.0, motor)
        is_free = 1 - (1 - below(xp.abs(speeds), top_speed)) * (1 - below(speeds * commands, 0.0))
        # The true slope in a dead band, zero, would hide the way out of it.
        return is_free * (detached(motor) + (commands - detached(commands)))

    def friction(self, state: Array, motors: Array, body: Array, step: Array) -> Array:
        """The torque that each wheel's bearing takes over a step."""
        speeds, losses = self.layout.split(state).wheel_speeds, BODY.split(body)
        # Dry friction can stop a wheel within a step, but never turn it the other way.
        stopping = speeds * like(self._craft.wheel_values("inertia"), state) * (1 / (step + 1e-30))
        dry = within(stopping + motors, -losses.coulomb, losses.coulomb)
        return detached(dry) + losses.viscous * speeds  # as a stuck wheel's slope is zero too

    def slope(self, state: Array, wheel_torques: Array, outside: Array, body: Array) -> Array:
        """The state's rate of change, under the wheels' net torques and an outside torque."""
        craft, x, own = self._craft, self.layout.split(state), BODY.split(body)
        omega, varied = x.omega_BN_B, self._varied.split(body, BODY.size)
        rotors = craft.wheel_values("inertia")
        axes = _Vectors(craft.wheel_axes, varied.wheel_axes)
        coupling = _Vectors(craft.coupling, varied.coupling)
        stiffness, damping = like(craft.modal_stiffness, state), like(craft.modal_damping, state)
        if varied.stiffness.shape[1]:
            stiffness, damping = varied.stiffness, varied.damping
        momentum = apply(own.inertia, omega) + axes.summed(x.wheel_speeds, rotors)
        momentum = momentum + coupling.summed(x.eta_rate)
        force = x.eta * stiffness + x.eta_rate * damping
        torque = outside - axes.summed(wheel_torques) + coupling.summed(force)
        acceleration = apply(own.hub_inverse, torque - attitude.cross(omega, momentum))
        spin_up = wheel_torques * like(1 / rotors, state)
        return self.layout.pack(
            q_BN=attitude.multiply(x.q_BN, transform(omega, np.eye(4)[1:] / 2)),
            omega_BN_B=acceleration,
            wheel_speeds=spin_up - axes.along(acceleration),
            eta=x.eta_rate,
            eta_rate=-coupling.along(acceleration) - force,
        )

    def orbit_torque(self, state: Array, orbit: Array, body: Array) -> Array:
        """The gravity gradient's, and the magnetic field's on the body's dipole."""
        around, dcm_BN = ORBIT.split(orbit), attitude.flat_dcm(self.layout.split(state).q_BN)
        tide = apply(dcm_BN, around.tide)
        gradient = attitude.cross(tide, apply(BODY.split(body).inertia, tide))
        return gradient + attitude.cross(around.dipole, apply(dcm_BN, around.field))

    def step(
        self,
        state: Array,
        motors: Array,
        outside: Array,
        body: Array,
        step: Array,
        orbit: Array = None,
    ) -> Array:
        """The state after one RK4 step. As in Basilisk, all torques are held through it.

        Only those of the `orbit`, a row of `ORBIT`, follow the attitude.
        """
        net = motors - self.friction(state, motors, body, step)

        def slope(state: Array) -> Array:
            torque = outside if orbit is None else outside + self.orbit_torque(state, orbit, body)
            return self.slope(state, net, torque, body)

        first = slope(state)
        second = slope(state + step / 2 * first)
        third = slope(state + step / 2 * second)
        fourth = slope(state + step * third)
        return state + step / 6 * (first + 2 * (second + third) + fourth)
