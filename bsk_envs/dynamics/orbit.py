"""A circular Earth orbit with its ascending node on the inertial x axis."""

import numpy as np

from bsk_envs.maths import attitude
from bsk_envs.maths.arrays import Floats
from bsk_envs.maths.draws import Draws
from bsk_envs.scenario.effects import Environment

EARTH_MU = 3.986004415e14
EARTH_RADIUS = 6378136.6


def air_density(environment: Environment) -> float:
    """As stated, or from Basilisk's fit to the 1976 US Standard Atmosphere [kg/m³]."""
    if environment.density is not None:
        return environment.density
    from Basilisk.utilities.orbitalMotion import atmosphericDensity  # the twin need not load it

    return float(atmosphericDensity(environment.altitude / 1000))


class Orbit:
    """Positions are given by the phase [rad], the angle from the ascending node."""

    def __init__(self, environment: Environment) -> None:
        self.radius = EARTH_RADIUS + environment.altitude
        self.mean_motion = float(np.sqrt(EARTH_MU / self.radius**3))
        self._q_plane = attitude.from_rotation_vector(np.array([environment.inclination, 0, 0]))

    @staticmethod
    def draw_phase(draws: Draws) -> Floats:
        """Where on the orbit each episode starts."""
        return 2 * np.pi * draws.uniform("orbit phase", 1)[:, 0]

    def q_HN(self, phase: Floats) -> Floats:
        """The Hill frame: x away from the Earth, y along the velocity, z the orbit normal."""
        turn = attitude.from_rotation_vector(phase[:, None] * np.array([0, 0, 1.0]))
        return attitude.multiply(self._q_plane, turn)

    def position_velocity(self, phase: Floats) -> tuple[Floats, Floats]:
        """`r_BN_N` [m] and `v_BN_N` [m/s]."""
        dcm_HN = attitude.flat_dcm(self.q_HN(phase))
        return self.radius * dcm_HN[:, :3], self.radius * self.mean_motion * dcm_HN[:, 3:6]
