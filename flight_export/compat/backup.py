"""The released names of the monitor's backup law."""

from bsk_envs.compat.release_sizing import released_parameters
from bsk_envs.scenario.model import Scenario
from bsk_envs.sizing import backup_gains, braking_gains
from bsk_envs.world.measurement import Measurement
from flight_software.control.braking import BrakingLaw, gains_like
from flight_software.maths.arrays import Array, join, like, namespace


def cautious_gains(scenario: Scenario, top_rate: float) -> dict[str, float]:
    """The backup's gains, by their names in `[controllers.braking]`."""
    return backup_gains(released_parameters(scenario).control.hold_time_constant, top_rate)


class BackupLaw:
    """The monitor's law for a bare pair of errors, as at the first step of a flight."""

    def __init__(self, scenario: Scenario, top_rate: float) -> None:
        self._law, self._scenario = BrakingLaw(released_parameters(scenario)), scenario
        self._gains = braking_gains(cautious_gains(scenario, top_rate), top_rate)

    def __call__(self, q_BR: Array, omega_BR_B: Array) -> Array:
        """The action for an attitude and a rate error [rad/s], within [-1, 1]."""
        zero, gains = namespace(q_BR).zeros_like(q_BR[:, :1]), gains_like(self._gains, q_BR)
        rest = Measurement.at_rest(self._scenario).map(lambda values: zero + like(values, zero))
        rest.q_BN, rest.omega_BN_B = q_BR, omega_BR_B
        state = self._law.layout.split(join(*[zero] * self._law.layout.size))
        return self._law.action(self._law.plan(rest, 0 * omega_BR_B, gains, state)[0], gains)
