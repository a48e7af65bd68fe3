"""Spacecraft that are not their drawings: uncertain modes, and a slow star tracker."""

from collections.abc import Mapping
from typing import Any

import slewlab
from agents.evaluation.metrics import Metrics, service_shortfall
from benchmarks.flights import SEED, across, cell, coarse, paired_gain, table
from benchmarks.page import ROOT, chosen, rewrite
from benchmarks.random_flexible import random_flexible_spacecraft
from benchmarks.trained import SPACECRAFT, run
from bsk_envs import Scenario
from bsk_envs.scenario.service import TOGETHER, alone, together
from slewlab.evaluation.campaign import fly_all
from slewlab.evaluation.controllers import resolve
from slewlab.formats.wording import number, percent

_RELEASED_POLICY = ROOT / "tests" / "fixtures" / "8717354" / "envisat-flex.onnx"
_LAWS = ("braking", "pd:tuned", "steering")
_EPISODES = 200
_UNSEEN_SEED = 2029
"""Draw afresh after any change that is made with these spacecraft in view."""


def _by_controller(
    scenario: Scenario, worlds: Mapping[str, Scenario], controllers: Mapping[str, Any]
) -> str:
    """A row for each controller, with the share that held and the settling time in each world."""
    rows = []
    for name, controller in controllers.items():
        entrant = resolve(controller, scenario, in_service=True)
        flights = [(world, entrant) for world in worlds.values()]
        flown = fly_all(flights, _EPISODES, SEED, "basilisk")
        rows.append([name, *(cell(m, metric) for m in flown for metric in ("held", "settling_s"))])
    columns = [f"{world}: {what}" for world in worlds for what in ("held", "settling (s)")]
    return table(rows, [f"{_EPISODES} episodes", *columns])


def uncertain_modes() -> str:
    """The flexible Envisat as drawn, with every frequency 15 % off, and with all effects."""
    scenario = slewlab.load_scenario("envisat-flex", coarse("envisat-flex"))
    worlds = {
        "as drawn": scenario,
        "frequencies 15 % off": alone(scenario, "modal-frequency"),
        TOGETHER: together(scenario),
    }
    controllers = {f"`{name}`": name for name in ("pretrained", *_LAWS)}
    return _by_controller(scenario, worlds, controllers | {"8717354's policy": _RELEASED_POLICY})


def slow_tracker() -> str:
    """The agile spacecraft's 5 Hz loop, with a 1 Hz tracker whose readings are 0.4 s old."""
    changes = {"sensors.attitude_period": 1, "sensors.attitude_latency": 0.4}
    changes["timing.integration_step"] = 0.1
    scenario = slewlab.load_scenario(SPACECRAFT / "agile.toml", changes)
    policy = run("slow-tracker", scenario, algo="apg")
    controllers = {"`apg`": policy.path, "`braking`": "braking"}
    return _by_controller(
        scenario, {"at rest": scenario, TOGETHER: together(scenario)}, controllers
    )


def _best_law(scenario: Scenario) -> str:
    """By the measure that gains are tuned for, on the twin, and not on the table's episodes."""
    entrants = [resolve(name, scenario, in_service=True) for name in _LAWS]
    flown = fly_all([(together(scenario), each) for each in entrants], 64, SEED + 1, "twin")
    return min(zip((service_shortfall(each).mean() for each in flown), _LAWS, strict=True))[1]


def _flexible_row(scenario: Scenario) -> list[str]:
    policy, law = run(scenario.name, scenario, algo="apg").path, _best_law(scenario)
    singly = across(scenario, {"apg": policy}, _EPISODES, backend="twin")
    worst = min(each["apg"]["held"].mean() for name, each in singly.items() if name != TOGETHER)
    entrants = [resolve(each, scenario, in_service=True) for each in (policy, law)]
    flown: list[Metrics] = fly_all(
        [(together(scenario), x) for x in entrants], 100, SEED, "basilisk"
    )
    return [
        f"{scenario.name}: {scenario.description}",
        f"`{law}`",
        percent(worst),
        *(cell(each, "held") for each in flown),
        *(number(each["settling_s"].mean()) for each in flown),
        paired_gain(*(each["settling_s"] for each in flown)),
    ]


def random_flexible() -> str:
    """Default `apg` runs on five flexible spacecraft, each beside the best classical law."""
    drawn = {each.name: each for each in random_flexible_spacecraft(_UNSEEN_SEED, 5)}
    rows = [_flexible_row(drawn[name]) for name in chosen(drawn)]
    header = ["spacecraft", "best law", "`apg` held, worst effect alone", "`apg` held", "law held"]
    return table(rows, [*header, "`apg` settling (s)", "law's settling (s)", "difference"])


if __name__ == "__main__":
    sections = (uncertain_modes, slow_tracker, random_flexible)
    rewrite({section.__name__.replace("_", "-"): section for section in sections})
