"""How strongly each perturbation and hardware effect acts in an episode."""

import numpy as np
from numpy.typing import NDArray

from bsk_envs import attitude
from bsk_envs.arrays import Floats
from bsk_envs.draws import Draws
from bsk_envs.scenario.effects import Perturbation
from bsk_envs.scenario.model import Scenario


def episode_size(scenario: Scenario, name: Perturbation, draws: Draws) -> Floats:
    """A column with the perturbation's size in the episodes where it acts, and 0 elsewhere."""
    table = scenario.perturbations
    return np.where(draws.uniform(f"{name} acts", 1) < table.probability, table.size(name), 0.0)


def random_turn(scenario: Scenario, name: Perturbation, draws: Draws, attempt: int = 0) -> Floats:
    """Quaternions of turns about a random axis, by a normal angle of the perturbation's size."""
    turn = episode_size(scenario, name, draws) * draws.normal(name, 1, attempt)
    return attitude.from_rotation_vector(turn * draws.direction(f"{name} axis", 3))


def effect_strength(scenario: Scenario, name: str, draws: Draws) -> Floats:
    """A column of factors on a hardware effect: 1, or a draw if `randomisation.effects` is on.

    In an episode with effects, each is between 0 and 1.5 times its stated size. The other episodes
    are free of them all, so that a policy stays sharp on ideal hardware.
    """
    if not scenario.randomisation.effects:
        return np.ones((len(draws), 1))
    acts = draws.uniform("effects act", 1) < scenario.randomisation.effects_probability
    return 1.5 * draws.uniform(f"{name} strength", 1) * acts


def is_edge_case(scenario: Scenario, name: str, draws: Draws) -> NDArray[np.bool_]:
    """A column that marks the episodes with an extreme of `name`, which sampling seldom finds."""
    return draws.uniform(f"{name} is extreme", 1) < scenario.randomisation.edge_probability


def disturbance_shape(t: Floats, omega_BN_B: Floats, period: float) -> Floats:
    """The post-capture thesis's disturbance for d = 1, averaged from `t` over one period [s]."""
    middle = t + period / 2

    def mean_cos_sin(frequency: float) -> tuple[Floats, Floats]:
        shrink = np.sinc(frequency * period / (2 * np.pi))
        return shrink * np.cos(frequency * middle), shrink * np.sin(frequency * middle)

    (cos1, sin1), (cos2, sin2), (cos3, sin3) = map(mean_cos_sin, (0.2 * np.pi, 0.4 * np.pi, 0.11))
    x = -3 + 4 * cos1 - cos2 + 2 * omega_BN_B[:, 0] * sin3
    y = 4 + 3 * sin1 - 2 * cos2 + omega_BN_B[:, 1] * cos3
    z = -3 + 4 * sin1 - 3 * sin2 - 2 * omega_BN_B[:, 2] * cos3
    return np.stack([x, y, z], axis=1)
