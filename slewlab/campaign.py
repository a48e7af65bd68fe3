"""Many episodes, flown in batches on all cores."""

from collections.abc import Callable, Sequence

import joblib
import numpy as np
from threadpoolctl import threadpool_limits

from agents.evaluation.metrics import Metrics
from agents.evaluation.rollout import fly
from bsk_envs.maths.draws import Draws
from bsk_envs.scenario.model import Scenario
from bsk_envs.support.errors import InputError
from slewlab.controllers import ResolvedController

MAX_EPISODES = 1_000_000
# Batches are the same for any number of workers, so results are too, to the last bit.
_BATCH = {"basilisk": (25, 100), "twin": (2048, 2048)}
_ENOUGH_BATCHES = 8
"""Past this many, batches grow, since a controller costs little more for 100 rows than for 1."""
# Starting workers takes seconds; these many integration steps take about as long.
_WORTH_WORKERS = {"basilisk": 2e5, "twin": 1e8}

Reporter = Callable[[int, int], None]
"""Told how many episodes are done, and of how many."""


def check_size(episodes: int, workers: int | None) -> None:
    """Refuse counts that make no sense."""
    if not 1 <= episodes <= MAX_EPISODES:
        raise InputError(f"--episodes must be from 1 to {MAX_EPISODES:,}, got {episodes}.")
    if workers is not None and workers < 1:
        raise InputError(f"--workers must be 1 or more, got {workers}.")


def fly_all(
    flights: Sequence[tuple[Scenario, ResolvedController]],
    episodes: int,
    seed: int,
    backend: str,
    workers: int | None = None,
    reporter: Reporter | None = None,
) -> list[Metrics]:
    """The metrics of episodes 0 to `episodes` - 1 of `seed`, for each scenario and controller."""
    size = int(np.clip(episodes * len(flights) // _ENOUGH_BATCHES, *_BATCH[backend]))
    batches = [range(first, min(first + size, episodes)) for first in range(0, episodes, size)]
    jobs = [(*flight, seed, batch, backend) for flight in flights for batch in batches]
    if workers is None:
        work = episodes * sum(each.timing.duration / each.timing.step for each, _ in flights)
        workers = joblib.cpu_count() if work > _WORTH_WORKERS[backend] else 1
    pool = joblib.Parallel(min(workers, len(jobs)), return_as="generator", batch_size=1)
    parts, done = [], 0
    for part in pool(joblib.delayed(_fly_batch)(*job) for job in jobs):
        parts.append(part)
        done += len(part["converged"])
        if reporter:
            reporter(done, episodes * len(flights))
    groups = [parts[first : first + len(batches)] for first in range(0, len(parts), len(batches))]
    return [
        {name: np.concatenate([part[name] for part in group]) for name in group[0]}
        for group in groups
    ]


def _fly_batch(
    scenario: Scenario, entrant: ResolvedController, seed: int, batch: range, backend: str
) -> Metrics:
    controller = entrant.build(backend)
    with threadpool_limits(1):
        return fly(scenario, controller, Draws.of_episodes(seed, batch), backend)
