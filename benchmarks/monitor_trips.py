"""How often the safety monitor takes over from a policy."""

import numpy as np

import slewlab
from agents.rollout import closed_loop
from benchmarks.flights import SEED
from bsk_envs.draws import Draws
from bsk_envs.world import World


def count_trips(name: str, controller: str, episodes: int) -> int:
    """The number of nominal episodes on the twin in which the backup law flew at all."""
    scenario = slewlab.load_scenario(name)
    monitored = slewlab.make_controller(f"{controller}+monitor", scenario, "twin")
    world, draws = World(scenario, episodes, "twin"), Draws.of_episodes(SEED, range(episodes))
    tripped = np.zeros(episodes, bool)
    for instant in closed_loop(world, monitored, draws, scenario.timing.steps):
        tripped |= instant.state[:, 0] != 0
    return int(tripped.sum())
