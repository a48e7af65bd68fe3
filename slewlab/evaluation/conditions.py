"""The conditions that flags put the simulator under: perturbations and fidelity."""

import os
from collections.abc import Sequence

from bsk_envs.dynamics import make_dynamics
from bsk_envs.references.feasibility import warn_if_infeasible
from bsk_envs.scenario.effects import PERTURBATIONS
from bsk_envs.scenario.fidelity import at_fidelity
from bsk_envs.scenario.loading import ScenarioLike, load_scenario
from bsk_envs.scenario.model import Scenario
from bsk_envs.scenario.tables import Data, Overrides, parse_overrides
from bsk_envs.support.errors import InputError, require_known
from bsk_envs.world.sky import require_room
from slewlab.evaluation.descriptions import with_description
from slewlab.evaluation.passes import check_orbit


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


def under_each_perturbation(scenario: Scenario) -> list[Scenario]:
    """The scenario with each of the nine perturbations added in turn."""
    return [scenario.with_overrides(perturbation_overrides(scenario, [p])) for p in PERTURBATIONS]


def prepare_scenario(
    scenario: ScenarioLike,
    overrides: Overrides = (),
    perturb: Sequence[str] = (),
    fidelity: str = "ideal",
    reference: str | os.PathLike[str] | None = None,
) -> Scenario:
    """Load a scenario, put it under the given conditions, and warn of what it cannot do."""
    return flown_and_described(scenario, overrides, perturb, fidelity, reference)[0]


def flown_and_described(
    scenario: ScenarioLike,
    overrides: Overrides = (),
    perturb: Sequence[str] = (),
    fidelity: str = "ideal",
    reference: str | os.PathLike[str] | None = None,
) -> tuple[Scenario, Scenario]:
    """What `prepare_scenario` gives, and the same job as controllers may know it.

    The second has no `[actual]`, no wheel failure, no perturbations and no high-fidelity effects.
    """
    changes = parse_overrides(overrides)
    if reference is not None:
        if load_scenario(scenario).reference.is_rate:
            raise InputError("--reference needs an attitude scenario, and this one commands rates.")
        changes["reference.file"] = os.fspath(reference)
    loaded = ideal = load_scenario(scenario, changes)
    if (adjusted := at_fidelity(loaded, fidelity)) is not loaded:
        loaded = load_scenario(adjusted, changes)
    loaded = load_scenario(loaded, perturbation_overrides(loaded, perturb))
    check_orbit(loaded)
    require_room(loaded)
    warn_if_infeasible(loaded)
    # A [high_fidelity] table may also change the job, such as its period or its requirements.
    task = loaded.task.model_copy(update={"tumble": ideal.task.tumble})
    job = loaded.model_copy(update={"task": task, "environment": ideal.environment})
    return loaded, with_description(job, ideal)


def require_backend(scenario: Scenario, backend: str) -> None:
    """Refuse at once a back end that is unknown, or that cannot model the scenario."""
    make_dynamics(scenario, 0, backend)
