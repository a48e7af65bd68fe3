"""How closely two forms of one controller agree over closed-loop episodes."""

from collections.abc import Iterator

import numpy as np

from agents.controller import Controller
from agents.evaluation.rollout import Instant, closed_loop
from bsk_envs.maths.draws import Draws
from bsk_envs.scenario.fidelity import on_twin
from bsk_envs.scenario.limits import TorqueLimits
from bsk_envs.scenario.model import Scenario
from bsk_envs.world.episodes import World

_EPISODES, _STEPS = 16, 1_000


def check_flight(
    controller: Controller, scenario: Scenario, backend: str = "twin", episodes: int = _EPISODES
) -> Iterator[Instant]:
    """Episodes of at most 1,000 steps that exercise a controller."""
    scenario = on_twin(scenario) if backend == "twin" else scenario
    if scenario.reference.kind == "file":  # the profile need not travel with the policy
        duration = _STEPS * scenario.timing.control_period
        scenario = scenario.with_overrides({"reference.kind": "squad", "timing.duration": duration})
    draws = Draws.of_episodes(0, np.arange(episodes), "validation")
    steps = min(scenario.timing.steps, _STEPS)
    return closed_loop(World(scenario, episodes, backend), controller, draws, steps)


def mismatch(
    original: Controller,
    copy: Controller,
    scenario: Scenario,
    backend: str = "twin",
    episodes: int = _EPISODES,
) -> float:
    """The largest difference in torque, over the limit, while `copy` flies.

    At each step both get the same float32 measurement and state. The state that each hands on is
    judged by the torque that `original` makes from it a step later. Left to run on its own state,
    an observer that feeds back its own command is no longer held by the loop, and would magnify
    rounding without bound.
    """
    limits, worst = TorqueLimits(scenario.spacecraft), 0.0
    state = own_state = np.zeros((episodes, original.state_size))
    for instant in check_flight(copy, scenario, backend, episodes):
        measured = instant.measured.map(lambda values: values.astype(np.float32).astype(float))
        delayed = original(measured, own_state)[0]
        torque, own_state = original(measured, state)
        differences = [limits.limit(each) - instant.torque for each in (torque, delayed)]
        worst = np.maximum(worst, np.abs(differences / limits.per_axis).max())
        state = instant.state
    return float(worst)
