"""A model of the flexible modes whose stiffness and coupling change in flight."""

from typing import NamedTuple

import numpy as np

from flight_software.maths.arrays import Array, detached, greater, join, like, namespace, transform
from flight_software.maths.subroutines import subroutine
from flight_software.navigation.modes import ModalModel
from flight_software.parameters import FlightParameters


class Transition(NamedTuple):
    """Each mode's free motion over a period, from η and η' to η and η'."""

    eta_by_eta: Array
    """From η to η."""
    eta_by_rate: Array
    """From η' to η [s]."""
    rate_by_eta: Array
    """From η to η' [1/s]."""
    rate_by_rate: Array
    """From η' to η'."""


class FittedModalModel(ModalModel):
    """Modes whose stiffness is k times the stated one, and whose coupling is √c times.

    The state is √c η and √c ψ, so that the momentum is still δᵀψ with the stated δ, and then k - 1
    and c - 1. Over a period at a constant rate ω, η and η' = ψ - c δω oscillate freely.
    """

    def __init__(self, parameters: FlightParameters) -> None:
        modes, period = parameters.navigation.observed_modes, parameters.period
        super().__init__(modes, parameters)
        self._p, self.count, self.state_size = parameters, modes.count, 4 * modes.count
        self._to_momentum = np.vstack([self._to_momentum, 0 * self._to_momentum])
        self._from_rate = self._to_momentum.T
        self.participation = modes.coupling.T
        """From ω to each mode's δω [√kg·m]."""
        self._decay_rate = modes.damping / 2
        """σ: each mode's damping ratio times its frequency [1/s]."""
        self._decay = np.exp(-self._decay_rate * period)
        """The fraction of each mode's amplitude that is left after a period."""
        self._least_squared = 1e-4 * modes.stiffness
        """The least squared frequency, which keeps a heavily damped mode an oscillator [1/s²]."""

    def parts(self, state: Array) -> list[Array]:
        """η, ψ, k - 1 and c - 1."""
        return [state[:, k * self.count : (k + 1) * self.count] for k in range(4)]

    @subroutine("transition")
    def transition(self, state: Array) -> Transition:
        """The exact one of a damped oscillator with the fitted stiffness."""
        xp, period = namespace(state), self._p.period
        stated = like(self._p.navigation.observed_modes.stiffness, state)
        stiffness = stated * (1 + detached(self.parts(state)[2]))
        rate, decay = like(self._decay_rate, state), like(self._decay, state)
        frequency = xp.sqrt(greater(stiffness - rate * rate, self._least_squared))
        cosine = decay * xp.cos(frequency * period)
        sine = decay * xp.sin(frequency * period) / frequency
        return Transition(cosine + rate * sine, sine, -stiffness * sine, cosine - rate * sine)

    @subroutine("advanced")
    def advance(self, state: Array, rate: Array, change: Array = None) -> Array:
        """The state a period later, for a mean rate [rad/s]. The fitted c takes up its `change`."""
        (eta, psi, *unknowns), step = self.parts(state), self.transition(state)
        eta_rate = self.motion(state, rate)[:, self.count :]
        return join(
            step.eta_by_eta * eta + step.eta_by_rate * eta_rate,
            step.rate_by_eta * eta + step.rate_by_rate * eta_rate + (psi - eta_rate),
            *unknowns,
        )

    def motion(self, state: Array, rate: Array) -> Array:
        eta, psi, _, coupling = self.parts(state)
        return join(eta, psi - (1 + detached(coupling)) * transform(rate, self.participation))
