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

from agents.evaluation.metrics import Metrics
from bsk_envs.maths.draws import Draws
from bsk_envs.scenario.effects import PERTURBATIONS
from bsk_envs.scenario.fidelity import on_twin
from bsk_envs.scenario.loading import ScenarioLike
from bsk_envs.scenario.model import Scenario
from bsk_envs.scenario.service import conditions, with_extra_time
from bsk_envs.scenario.tables import Overrides
from bsk_envs.support.errors import SimulationError
from bsk_envs.support.files import write_text
from bsk_envs.support.threads import in_background, one_library_thread, thread_limit
from slewlab.api import checks
from slewlab.api.checks import Check
from slewlab.evaluation.campaign import check_size, fly_all
from slewlab.evaluation.conditions import (
    flown_and_described,
    require_backend,
    under_each_perturbation,
)
from slewlab.evaluation.controllers import ControllerLike, resolve
from slewlab.evaluation.descriptions import with_description
from slewlab.formats.outputs import output_folder
from slewlab.formats.scenario_file import scenario_text
from slewlab.reports import plots
from slewlab.reports.pages import write_page

CAVEAT = (
    "This is evidence, not proof. It covers the modelled effects and the cases that were flown; a "
    "search can miss a failing case, and linear margins hold only near the goal."
)
_BASILISK_SHARE = 15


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
        """Whether no check failed, and every required one ran."""
        return not any(check.stands_in_the_way for check in self.checks)

    @property
    def verdict(self) -> str:
        """One sentence, which names the checks that stand in the way."""
        text = f"{'PASS' if self.passed else 'FAIL'}: {self.controller} on {self.scenario.name}"
        faults = [check.name for check in self.checks if check.stands_in_the_way]
        return f"{text}, by {', '.join(faults)}." if faults else f"{text}."

    def summary(self) -> dict[str, Any]:
        """What `slewlab verify --json` prints. An unbounded margin is null."""
        found = {
            check.name: {
                "passed": check.passed,
                "required": check.required,
                "finding": check.finding,
                **_plain(check.values),
            }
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

    Args:
        scenario: A preset's name, a TOML file or a `Scenario`.
        controller: Anything that `compare` takes.
        out: The folder for report.html and verification.json.
        episodes: By default the fewest that can show the required convergence. Each condition of
            the envelope and each perturbation gets as many, a fifteenth of them in Basilisk.
        seed: Fixes every random draw.
        backend: "basilisk" or "twin".
        perturb: Perturbations, each as NAME, NAME=SIZE or "all".
        fidelity: "ideal", or "high" for an orbit, friction, noise and latency.
        overrides: Fields of the scenario by dotted path, as {"timing.duration": "2 min"}.
        workers: Cores to use; by default all.
        reporter: Called with the checks done, their count, and the name of the next.

    Returns:
        Each check's finding, and the verdict as `passed`.
    """
    loaded, described = flown_and_described(scenario, overrides, perturb, fidelity)
    required = loaded.requirements
    count = checks.episodes_needed(required.convergence) + 1 if episodes is None else episodes
    check_size(count, workers)
    Draws.of_episodes(seed, [])
    require_backend(loaded, backend)
    resolve(controller, loaded, tune=False)  # a mistyped name should not wait for tuning
    if out is not None:
        output_folder(out)
    own = with_extra_time(loaded)
    entrant = resolve(controller, loaded, in_service=required.envelope, described=described)
    fly = partial(fly_all, seed=seed, workers=workers)
    # The twin takes most of the episodes, unless it would have to leave an effect out.
    is_shared = backend != "twin" and on_twin(loaded) == loaded
    judged = math.ceil(count / _BASILISK_SHARE) if is_shared else count
    where = f", {judged} of them in Basilisk and the rest on the twin" * is_shared

    flown: dict[str, Metrics] = {}

    def fly_each(worlds: dict[str, Scenario]) -> dict[str, Metrics]:
        flights = [(world, entrant) for world in worlds.values()]
        groups = fly(flights, judged, backend=backend)
        if judged < count:
            pairs = zip(groups, fly(flights, count, backend="twin"), strict=True)
            groups = [{k: np.append(a[k], b[k][judged:]) for k in a} for a, b in pairs]
        flown.update(zip(worlds, groups, strict=True))
        return dict(zip(worlds, groups, strict=True))

    def monte_carlo() -> Check:
        (flown["Monte Carlo"],) = fly([(own, entrant)], count, backend=backend)
        return checks.monte_carlo(own, entrant.name, flown["Monte Carlo"])

    def keep_out() -> Check:
        optional = set(PERTURBATIONS) - set(required.perturbations)
        counted = {name: each for name, each in flown.items() if name not in optional}
        return checks.keep_out(own, entrant, counted, seed, backend)

    def breaking_points() -> Check:
        told = with_description(described, entrant.told or described)
        law = resolve("braking", loaded, in_service=True, described=told)
        entrants = {entrant.name: entrant, "braking": law}
        return checks.breaking_points(loaded, entrants, math.ceil(count / 3), seed, workers)

    perturbed: dict[str, Scenario] = dict(
        zip(PERTURBATIONS, under_each_perturbation(own), strict=True)
    )
    stages: dict[str, Callable[[], Check]] = {
        "Monte Carlo": monte_carlo,
        "Envelope": lambda: checks.envelope(loaded, fly_each(conditions(loaded)), where),
        "Breaking points": breaking_points,
        "Perturbations": lambda: checks.perturbations(own, fly_each(perturbed), where),
        "Worst case": partial(checks.worst_start, own, entrant, seed, backend),
        **({"Keep-out": keep_out} if loaded.keep_out else {}),
        "Long hold": partial(checks.long_hold, own, entrant, seed, backend),
        "Linear margins": partial(checks.margins, loaded, entrant),
        "Agreement": partial(checks.agreement, entrant, required.c_code),
    }
    if not required.envelope:
        waived = "Not flown, since requirements.envelope is false: the verdict is not for service."
        stages["Envelope"] = partial(Check, "Envelope", None, waived, required=False)
        del stages["Breaking points"]
    done: list[Check] = []
    with one_library_thread(), thread_limit(workers):
        # This check keeps only one core busy, so it runs beside the others.
        stages["Agreement"] = in_background(stages["Agreement"])
        for name, stage in stages.items():
            if reporter:
                reporter(len(done), len(stages), name)
            try:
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
