"""How a check's episodes are shared between Basilisk and the twin."""

import math

from bsk_envs.scenario.fidelity import on_twin
from bsk_envs.scenario.model import Scenario

_BASILISK_SHARE = 15
"""Basilisk flies one episode in this many."""


def judged_count(scenario: Scenario, backend: str, episodes: int) -> int:
    """How many of the first episodes `backend` flies. The twin flies the rest.

    It takes most of them, unless it would have to leave an effect out.
    """
    is_shared = backend != "twin" and on_twin(scenario) == scenario
    return math.ceil(episodes / _BASILISK_SHARE) if is_shared else episodes


def shared(scenario: Scenario, backend: str, episodes: int) -> list[tuple[str, slice]]:
    """Each back end that has episodes to fly, and which."""
    judged = judged_count(scenario, backend, episodes)
    return [(backend, slice(judged)), ("twin", slice(judged, None))][: 1 + (judged < episodes)]


def where_flown(judged: int, episodes: int) -> str:
    """For the end of a clause that counts episodes."""
    return f", {judged} of them in Basilisk and the rest on the twin" * (judged < episodes)
