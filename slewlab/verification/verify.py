"""Runs every check on one controller, and gives one verdict."""

import json
import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from bsk_envs.draws import Draws
from bsk_envs.errors import SimulationError
from bsk_envs.files import write_text
from bsk_envs.scenario.effects import PERTURBATIONS
from bsk_envs.scenario.loading import ScenarioLike
from bsk_envs.scenario.model import Scenario
from bsk_envs.scenario.tables import Overrides
from slewlab.campaign import check_size, fly_all
from slewlab.conditions import prepare_scenario, require_backend, under_each_perturbation
from slewlab.controllers import ControllerLike, resolve
from slewlab.outputs import output_folder
from slewlab.reports import plots
from slewlab.reports.pages import write_page
from slewlab.scenario_file import scenario_text
from slewlab.verification import checks
from slewlab.verification.checks import Check

CAVEAT = (
    "This is evidence, not proof. It covers the modelled effects and the cases that were flown; a "
    "search can miss a failing case, and linear margins hold only near the goal."
)
_PERTURBED_SHARE = 15


@dataclass(frozen=True)
class Verification:
    """The checks of one controller against one scenario's requirements."""

    scenario: Scenario
    controller: str
    backend: str
    seed: int
    checks: list[Check]

    @property
    def passed(self) -> bool:
        """Whether no check failed."""
        return all(check.passed is not False for check in self.checks)

    def summary(self) -> dict[str, Any]:
        """What `slewlab verify --json` prints. An unbounded margin is null."""
        found = {
            check.name: {"passed": check.passed, "finding": check.finding, **_plain(check.values)}
            for check in self.checks
        }
        names = {"scenario": self.scenario.name, "controller": self.controller}
        flown = {"backend": self.backend, "seed": self.seed}
        return {**names, **flown, "passed": self.passed, "checks": found, "caveat": CAVEAT}

    def write(self, out: str | os.PathLike[str]) -> Path:
        """Write report.html and verification.json, and return the report's path."""
        folder = output_folder(out)
        write_text(folder / "verification.json", json.dumps(self.summary(), indent=2) + "\n")
        write_page(
            "verification",
            folder / "report.html",
            result=self,
            caveat=CAVEAT,
            as_data_uri=plots.as_data_uri,
            scenario_text=scenario_text(self.scenario),
        )
        return folder / "report.html"


def verify(
    scenario: ScenarioLike,
    controller: ControllerLike,
    out: str | os.PathLike[str] | None = None,
    *,
    episodes: int | None = None,
    seed: int = 0,
    backend: str = "basilisk",
    perturb: Sequence[str] = (),
    fidelity: str = "ideal",
    overrides: Overrides = (),
    workers: int | None = None,
    reporter: Callable[[int, int, str], None] | None = None,
) -> Verification:
    """Check a controller against the scenario's requirements.

    `episodes` is by default the fewest that can show the required convergence. Each perturbation
    gets a fifteenth as many.
    """
    loaded = prepare_scenario(scenario, overrides, perturb, fidelity)
    count = (
        checks.episodes_needed(loaded.requirements.convergence) + 1
        if episodes is None
        else episodes
    )
    check_size(count, workers)
    Draws.of_episodes(seed, [])
    require_backend(loaded, backend)
    entrant = resolve(controller, loaded)
    if out is not None:
        output_folder(out)
    fly = partial(fly_all, seed=seed, backend=backend, workers=workers)

    def perturbed() -> Check:
        flights = [(world, entrant) for world in under_each_perturbation(loaded)]
        metrics = fly(flights, math.ceil(count / _PERTURBED_SHARE))
        return checks.perturbations(loaded, dict(zip(PERTURBATIONS, metrics, strict=True)))

    stages: dict[str, Callable[[], Check]] = {
        "Monte Carlo": lambda: checks.monte_carlo(
            loaded, entrant.name, *fly([(loaded, entrant)], count)
        ),
        "Perturbations": perturbed,
        "Worst case": partial(checks.worst_start, loaded, entrant, seed, backend),
        "Long hold": partial(checks.long_hold, loaded, entrant, seed, backend),
        "Linear margins": partial(checks.margins, loaded, entrant),
        "Agreement": partial(checks.agreement, entrant),
    }
    done: list[Check] = []
    for name, stage in stages.items():
        if reporter:
            reporter(len(done), len(stages), name)
        try:
            with threadpool_limits(1):
                done.append(stage())
        except SimulationError as error:
            done.append(Check(name, False, f"The flight broke down: {error}"))
    result = Verification(loaded, entrant.name, backend, seed, done)
    if out is not None:
        result.write(out)
    return result


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | np.ndarray):
        return [_plain(each) for each in value]
    return None if value is None or not math.isfinite(value) else np.asarray(value).item()
