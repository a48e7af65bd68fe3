"""Each episode's flexible modes and wheel axes, which the envelope moves from the stated ones."""

from dataclasses import dataclass

import numpy as np

from bsk_envs.maths.draws import Draws
from bsk_envs.scenario.envelope import Effect
from bsk_envs.scenario.model import Scenario
from bsk_envs.scenario.service import active_sizes, episode_share, signed_shares
from flight_software.maths.arrays import Floats

_MODAL_EFFECTS: tuple[Effect, ...] = ("modal-frequency", "modal-coupling", "modal-damping")


@dataclass(frozen=True)
class Hardware:
    """The first axis of each array is the episode, and the second the mode or the wheel."""

    coupling: Floats
    """δ [√kg·m]."""
    stiffness: Floats
    """ωn² [1/s²]."""
    damping: Floats
    """2ζωn [1/s]."""
    wheel_axes: Floats
    """The unit spin axes g."""

    def moving_inertia(self, rotors: Floats) -> Floats:
        """Σ Js g gᵀ + δᵀδ [kg·m²], for the rotors' spin inertias Js."""
        wheels = np.einsum("w,nwi,nwj->nij", rotors, self.wheel_axes, self.wheel_axes)
        return wheels + np.einsum("nmi,nmj->nij", self.coupling, self.coupling)


def varied_parts(scenario: Scenario) -> tuple[bool, bool]:
    """Whether the modes differ from episode to episode, and whether the wheel axes do."""
    sizes = active_sizes(scenario)
    return any(sizes[name] for name in _MODAL_EFFECTS), bool(sizes["wheel-tilt"])


def draw_hardware(scenario: Scenario, draws: Draws) -> Hardware:
    """The modes and wheel axes of each episode.

    A coupling changes with the whole inertia held, since that is measured on the ground. Where
    stronger couplings would leave the hub no inertia, they are made as much weaker instead.
    """
    craft, sizes = scenario.as_built.spacecraft, active_sizes(scenario)
    frequency, coupling, damping = (
        sizes[name] * signed_shares(scenario, name, draws, len(craft.modes))
        for name in _MODAL_EFFECTS
    )
    if sizes["modal-coupling"]:
        held = np.einsum("nm,mi,mj->nij", (1 + coupling) ** 2, craft.coupling, craft.coupling)
        rest = craft.inertia_matrix - craft.wheel_axes.T @ craft.wheel_momenta - held
        is_real = np.linalg.eigvalsh(rest)[:, :1] > 0
        coupling = np.where(is_real, coupling, -np.abs(coupling))
    ratio = (1 + np.abs(damping)) ** np.sign(damping)
    return Hardware(
        coupling=(1 + coupling[:, :, None]) * craft.coupling,
        stiffness=(1 + frequency) ** 2 * craft.modal_stiffness,
        damping=(1 + frequency) * ratio * craft.modal_damping,
        wheel_axes=_tilted(scenario, craft.wheel_axes, sizes["wheel-tilt"], draws),
    )


def _tilted(scenario: Scenario, axes: Floats, size: float, draws: Draws) -> Floats:
    """Each axis, tilted by up to `size` [rad] towards a random side."""
    if not size:
        return np.tile(axes, (len(draws), 1, 1))
    side = np.cross(axes, draws.normal("wheel tilt", axes.size).reshape(-1, *axes.shape))
    side /= np.linalg.norm(side, axis=2, keepdims=True)
    angle = size * episode_share(scenario, "wheel-tilt", draws, len(axes))[:, :, None]
    return np.cos(angle) * axes + np.sin(angle) * side
