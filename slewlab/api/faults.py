"""Says in which episode a controller failed, and gives the command that repeats it."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np

from bsk_envs.maths.draws import Draws
from bsk_envs.scenario.model import Scenario
from bsk_envs.support.errors import ControllerFault, InputError
from slewlab.evaluation.campaign import MAX_EPISODES
from slewlab.evaluation.invocation import Invocation


@contextmanager
def locating_faults(scenario: Scenario, given: Invocation, seed: int) -> Iterator[None]:
    """Within it, a `ControllerFault` in a flight of this scenario gains its episode and command."""
    try:
        yield
    except ControllerFault as fault:
        fault.repeat = "The same command repeats it."
        if fault.flight:
            _locate(fault, scenario, given, seed)
        raise


def _locate(fault: ControllerFault, scenario: Scenario, given: Invocation, seed: int) -> None:
    from slewlab.verification.replays import named_worlds  # python-control is slow to load

    world, draws, backend = fault.flight
    numbers = np.flatnonzero(Draws.of_episodes(seed, np.arange(MAX_EPISODES)).keys == draws.keys[0])
    if type(draws) is not Draws or not len(numbers):
        fault.episode = "an episode that the check chose"
        return
    fault.episode, worlds = f"episode {numbers[0]}", {"nominal": scenario}
    with suppress(InputError):  # the envelope's episodes may be too long to have been flown
        worlds = named_worlds(scenario)
    if condition := next((name for name, each in worlds.items() if each == world), None):
        options: dict[str, str | int] = {"condition": condition} if condition != "nominal" else {}
        fault.episode += f" under “{condition}”" * bool(options)
        options |= {"episode": int(numbers[0]), "seed": seed, "backend": backend}
        name = fault.controller or next(iter(given.controllers))
        fault.repeat = f"Repeat it with: {given.replay(name, **options)}"
