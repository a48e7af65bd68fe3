"""The flexible modes, estimated from the body rate that drives them."""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.linalg

from flight_software.maths.arrays import Array, blend, join, like, namespace, transform, within
from flight_software.maths.subroutines import subroutine
from flight_software.parameters import FlightParameters, Modes

_BANDWIDTH = 2.5
"""The observer's, in lowest modal frequencies. At twice this, a delay would pass for vibration."""
_MOST_GAIN = 0.2
"""The largest fraction of an error that is corrected in a period, for a stable sampled observer."""


class ModalModel:
    """Propagates the modes over a period, exactly for a body rate that is linear in time.

    The state is η and then ψ = η' + δω. In these terms the equations need no torque or inertia:

        η' = ψ - δω          ψ' = -Kη - C (ψ - δω)

    The modes' angular momentum is δᵀψ.
    """

    def __init__(self, modes: Modes, parameters: FlightParameters) -> None:
        coupling, count, period = modes.coupling, modes.count, parameters.period
        stiffness, damping = np.diag(modes.stiffness), np.diag(modes.damping)
        self.state_size = size = 2 * count
        # The rate and its change over the period are further states, so one exponential serves.
        system = np.zeros((size + 6, size + 6))
        system[:count, count:size] = np.eye(count)
        system[count:size, :size] = -np.hstack([stiffness, damping])
        system[:size, size : size + 3] = np.vstack([-coupling, damping @ coupling])
        system[size : size + 3, size + 3 :] = np.eye(3) / period
        transition = scipy.linalg.expm(system * period)[:size].T
        self._transition = transition[: size + 3]
        """From η, ψ and ω to η and ψ a period later, in SI."""
        self._by_change = transition[size + 3 :]
        """From the period's change in ω to its part of η and ψ, in SI."""
        self._to_momentum = np.vstack([np.zeros_like(coupling), coupling])
        """From η and ψ to the angular momentum δᵀψ [√kg·m]."""
        self._from_rate = self._to_momentum.T
        """From ω to the η and ψ of modes that are not bent [√kg·m]."""
        typical = np.linalg.norm(coupling * parameters.scales.rate, axis=1) + 1e-12
        self._unit = np.concatenate([np.sqrt(modes.stiffness) / typical, 1 / typical])
        """The inverse of the η [√kg·m] and the η' [√kg·m/s] that a slew excites."""

    def at_rest(self, rate: Array) -> Array:
        """The state of modes that ride along, unbent, on a body at this rate [rad/s]."""
        return transform(rate, self._from_rate)

    def advance(self, state: Array, rate: Array, change: Array = None) -> Array:
        """The state a period later, for a rate [rad/s] that is constant or grows by `change`."""
        state = transform(join(state, rate), self._transition)
        return state if change is None else state + transform(change, self._by_change)

    def momentum(self, state: Array) -> Array:
        """The modes' angular momentum [N·m·s]."""
        return transform(state, self._to_momentum)

    def motion(self, state: Array, rate: Array) -> Array:
        """η and η' on a body at this rate [rad/s]."""
        return state - self.at_rest(rate)

    def vibration(self, state: Array, rate: Array) -> Array:
        """η and η', in units of what a slew excites."""
        return self.motion(state, rate) * like(self._unit, state)


class ModalForecast(NamedTuple):
    """What the modes will do to the hub."""

    torque: Array
    """Their mean torque on the hub over the next period [N·m]."""
    delayed_torque: Array
    """The same over the period in which the next command will act [N·m]."""
    acceleration: Array
    """The most acceleration that their vibration gives the hub [rad/s²]."""
    vibration: Array
    """η and η', in units of what a slew excites."""


class ModalForecaster:
    """Carries a model of the observed modes ahead, to when the next command will act."""

    def __init__(self, parameters: FlightParameters, model: ModalModel) -> None:
        self._p, self.model, modes = parameters, model, parameters.navigation.observed_modes
        reach = np.linalg.solve(parameters.body.hub_inertia, modes.coupling.T)
        self._energies = np.vstack([np.diag(modes.stiffness), np.eye(modes.count)])
        """From η² and η'² to twice each mode's energy: K [1/s²], then 1."""
        self._to_acceleration = (np.sqrt(modes.stiffness) * np.linalg.norm(reach, axis=0))[:, None]
        """The hub's peak acceleration for a unit peak of each η' [1/(√kg·m·s)]."""

    @subroutine("forecast")
    def forecast(self, state: Array, omega: Array, delay: Array) -> ModalForecast:
        """The modes' torque, -d(δᵀψ)/dt, if the body keeps its rate [rad/s], given a delay [s]."""
        model, period, ahead, momenta = self.model, self._p.period, state, []
        for _ in range(self._p.navigation.pending_commands + 2):
            momenta.append(model.momentum(ahead))
            ahead = model.advance(ahead, omega)
        torques = [(first - second) / period for first, second in itertools.pairwise(momenta)]
        delayed = torques[0]
        for age, torque in enumerate(torques[1:]):
            delayed = blend(within(delay / period - age, 0.0, 1.0), delayed, torque)
        motion = model.motion(state, omega)
        amplitudes = namespace(state).sqrt(transform(motion * motion, self._energies) + 1e-30)
        acceleration = transform(amplitudes, self._to_acceleration)
        return ModalForecast(torques[0], delayed, acceleration, model.vibration(state, omega))


class ModalObserver(ModalForecaster):
    """A `ModalModel` that is corrected by the hub's unexplained change of rate, Δω.

    It serves where the modes are as stated, and `AdaptiveModalObserver` where they are fitted.
    Uncorrected, an error in the first state would ring on for good. With the hub's inertia J:

        η ← η + g δ J⁻¹ Δω

    One gain g serves every mode, so that the energy of the estimate's error can only fall.
    """

    def __init__(self, parameters: FlightParameters) -> None:
        modes = parameters.navigation.observed_modes
        super().__init__(parameters, ModalModel(modes, parameters))
        frequency = np.sqrt(modes.stiffness)
        reach = np.linalg.solve(parameters.body.hub_inertia, modes.coupling.T)
        strongest = (modes.stiffness * (reach * reach).sum(axis=0)).max(initial=1e-30)
        rate = min(_BANDWIDTH * frequency.min(initial=np.inf), _MOST_GAIN / parameters.period)
        self._gain = np.hstack([reach, 0 * reach]) * rate / strongest
        """From Δω to the correction of η and ψ [√kg·m·s]."""

    @subroutine("corrected")
    def update(self, state: Array, unexplained: Array, omega: Array, started: Array) -> Array:
        """The propagated state, corrected by Δω [rad/s]. At the start the modes are at rest."""
        corrected = state + transform(unexplained, self._gain)
        return blend(started, self.model.at_rest(omega), corrected)
