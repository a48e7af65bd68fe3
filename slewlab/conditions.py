"""The conditions that flags put a scenario under: perturbations and fidelity."""

from collections.abc import Sequence

from bsk_envs.errors import require_known
from bsk_envs.scenario.effects import PERTURBATIONS
from bsk_envs.scenario.model import Scenario
from bsk_envs.scenario.tables import Data


def perturbation_overrides(scenario: Scenario, perturb: Sequence[str]) -> Data:
    """Overrides that add perturbations, each given as NAME, NAME=SIZE or `all`."""
    if not perturb:
        return {}
    active: list[str] = list(scenario.perturbations.active)
    overrides: Data = {}
    for entry in [perturb] if isinstance(perturb, str) else perturb:
        name, _, size = (part.strip() for part in entry.partition("="))
        require_known("perturbation", name, PERTURBATIONS if size else (*PERTURBATIONS, "all"))
        active.append(name)
        if size:
            overrides[f"perturbations.{name.replace('-', '_')}"] = size
    return {"perturbations.active": list(dict.fromkeys(active)), **overrides}
