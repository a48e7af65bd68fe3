"""The twin: Basilisk's equations over a batch, with a different inertia in each episode."""

import math

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from bsk_envs.arrays import Array, Floats, as_numpy, like, transform
from bsk_envs.draws import Rows
from bsk_envs.dynamics import kernels, rigid
from bsk_envs.dynamics.interface import Span, Start
from bsk_envs.envelope import active_sizes
from bsk_envs.errors import InputError
from bsk_envs.limits import allocation_matrix
from bsk_envs.scales import Scales
from bsk_envs.scenario.model import Scenario
from bsk_envs.scenario.task import MAX_SUBSTEPS
from bsk_envs.second_core import LARGE_BATCH, together

BASILISK_ONLY = (
    "environment.gravity_gradient",
    "environment.drag_area",
    "actuators.static_friction",
    "actuators.static_imbalance",
    "actuators.dynamic_imbalance",
)
_TURN_PER_STEP = 0.15
_TURN_IN_TRAINING = 0.9
"""Where the envelope's sizes are mixed. Its worst momentum sets that step, and is seldom met."""


def on_twin(scenario: Scenario) -> Scenario:
    """The scenario with the effects that only Basilisk models turned off."""
    return scenario.with_overrides(dict.fromkeys(BASILISK_ONLY, 0))


def twin_step(scenario: Scenario) -> float:
    """A step [s] in which the fastest motion turns 0.15 rad, or Basilisk's if that is longer."""
    spacecraft, scales = scenario.spacecraft, Scales.of(scenario)
    service = active_sizes(scenario)
    tumble = max(scenario.task.tumble, service["tumble"])
    fastest = max(math.sqrt(2 * math.pi) / scales.quickest_time, tumble)
    if spacecraft.wheels:
        capacity = spacecraft.wheel_values("inertia") * spacecraft.wheel_values("max_speed")
        stored = max(scenario.actuators.initial_speed, service["momentum"]) * capacity.sum()
        fastest = max(fastest, stored / scales.inertia.min())
    if spacecraft.modes:
        coupling = spacecraft.coupling
        free = np.eye(len(coupling)) - coupling @ np.linalg.solve(spacecraft.inertia, coupling.T)
        squared = scipy.linalg.eigvalsh(np.diag(spacecraft.modal_stiffness), free)
        fastest = max(fastest, math.sqrt(squared[-1]))
    turn = _TURN_IN_TRAINING if scenario.envelope.sizes == "mixed" else _TURN_PER_STEP
    return max(turn / fastest, scenario.timing.step)


class TwinDynamics:
    """Implements `Dynamics` with the compiled kernels."""

    def __init__(self, scenario: Scenario, size: int) -> None:
        for path in BASILISK_ONLY:
            table, field = path.split(".")
            if getattr(getattr(scenario, table), field):
                raise InputError(
                    f"{scenario.name}: {path}: the twin does not model this. "
                    "Use --backend basilisk, or turn it off."
                )
        spacecraft = scenario.spacecraft
        self.plant = kernels.Plant(
            spacecraft.wheel_axes,
            spacecraft.wheel_values("inertia"),
            spacecraft.wheel_values("max_torque"),
            spacecraft.wheel_values("max_speed"),
            spacecraft.coupling,
            spacecraft.modal_stiffness,
            spacecraft.modal_damping,
        )
        self.kernel = kernels.advance if spacecraft.modes else rigid.advance
        self.parameters = np.zeros((size, kernels.PARAMETERS))
        self.state: Array = np.zeros((size, 7 + len(spacecraft.wheels) + 2 * len(spacecraft.modes)))
        self._moving_inertia = spacecraft.moving_inertia
        self._longest_step = twin_step(scenario)
        self._period = scenario.timing.control_period
        self._is_coarse = scenario.envelope.sizes == "mixed"
        axes = spacecraft.wheel_axes
        self._allocation = allocation_matrix(axes)
        if scenario.actuators.failure:
            axes[scenario.actuators.failure.wheel] = 0
        self._change_on_failure = allocation_matrix(axes) - self._allocation

    def reset(self, rows: Rows, start: Start) -> None:
        self.state = self.state.copy()
        self.state[rows] = start.state
        hub_inverse = _inverse(start.inertia - self._moving_inertia)
        self.parameters[rows] = np.hstack(
            [start.inertia.reshape(-1, 9), hub_inverse.reshape(-1, 9), start.wheel_losses[:, :3]]
        )

    def allocate(self, torque: Array, failed: NDArray[np.bool_]) -> Array:
        motor_torques = transform(torque, self._allocation)
        if not failed.any():
            return motor_torques
        change = transform(torque, self._change_on_failure)
        return motor_torques + like(failed[:, None], torque) * change

    def advance(self, motor_torques: Floats, body_torque: Floats, duration: Span) -> None:
        torques = np.ascontiguousarray(motor_torques), np.ascontiguousarray(body_torque)
        step, substeps = self.split(duration)
        arrays = (self.parameters, self.state, *torques, step)
        if len(self.state) < LARGE_BATCH:
            self.state = self.kernel(self.plant, *arrays, substeps)
            return
        middle = len(self.state) // 2
        halves = together(
            lambda: self.kernel(self.plant, *(each[:middle] for each in arrays), substeps),
            lambda: self.kernel(self.plant, *(each[middle:] for each in arrays), substeps),
        )
        self.state = np.concatenate(halves)

    def split(self, duration: Span) -> tuple[Floats, int]:
        """Each episode's RK4 step [s], and the count of those that cover `duration`."""
        # The count must not depend on which other episodes share the batch.
        longest = self._period if isinstance(duration, np.ndarray) else duration
        substeps = math.ceil(longest / self._longest_step - 1e-9)
        if self._is_coarse:  # except in training, where one runaway must not end the run
            spin = float(np.abs(as_numpy(self.state)[:, 4:7]).max(initial=0))
            substeps = max(substeps, math.ceil(min(2 * spin * longest, MAX_SUBSTEPS)))
        return np.full(len(self.parameters), duration / substeps), substeps


def _inverse(matrices: Floats) -> Floats:
    """Of symmetric 3×3 matrices; LAPACK spends far longer on each call than on the sums."""
    (a, b, c), (_, d, e), (_, _, f) = matrices.transpose(1, 2, 0)
    xx, xy, xz = d * f - e * e, c * e - b * f, b * e - c * d
    yy, yz, zz = a * f - c * c, b * c - a * e, a * d - b * b
    cofactors = np.array([[xx, xy, xz], [xy, yy, yz], [xz, yz, zz]])
    return (cofactors / (a * xx + b * xy + c * xz)).transpose(2, 0, 1)
