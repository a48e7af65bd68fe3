"""The two back ends: Basilisk, which judges, and its fast twin, which trains."""

from bsk_envs.dynamics.interface import Dynamics
from bsk_envs.scenario.model import Scenario
from bsk_envs.support.errors import require_known

BACKENDS = ("basilisk", "twin")


def make_dynamics(scenario: Scenario, size: int, backend: str) -> Dynamics:
    """A batch of `size` spacecraft on the named back end."""
    require_known("back end", backend, BACKENDS)
    if backend == "twin":
        from bsk_envs.dynamics.twin import TwinDynamics

        return TwinDynamics(scenario, size)
    from bsk_envs.dynamics.basilisk import BasiliskDynamics

    return BasiliskDynamics(scenario, size)
