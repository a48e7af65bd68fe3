"""Many episodes, flown in batches on all cores."""

import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TypeVar

import joblib
import numpy as np

from agents.controller import is_traceable
from agents.evaluation.metrics import Metrics
from agents.evaluation.rollout import LONG_FLIGHT, Reporter, fly
from bsk_envs.maths.draws import Draws
from bsk_envs.scenario.model import Scenario
from bsk_envs.scenario.service import episode_steps
from bsk_envs.support.errors import ControllerFault, InputError
from bsk_envs.support.threads import core_count, map_on_threads, one_library_thread, thread_limit
from slewlab.evaluation.controllers import ResolvedController

MAX_EPISODES = 1_000_000
# Batches are the same for any number of workers, so results are too, to the last bit.
_BATCH = {"basilisk": (25, 100), "twin": (2048, 2048)}
_FULL_TALLY = 250
_TALLY_PERIOD = 0.5
"""The time between two readings of the jobs' progress [s]."""
_ENOUGH_BATCHES = 8
"""Past this many, batches grow, since a controller costs little more for 100 rows than for 1."""
# Starting workers takes seconds; these many integration steps take about as long.
_WORTH_WORKERS = {"basilisk": 2e5, "twin": 1e8}
_Result = TypeVar("_Result")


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
    work = episodes * sum(each.timing.duration / each.timing.step for each, _ in flights)
    is_long = any(episode_steps(each) > LONG_FLIGHT for each, _ in flights)
    done = 0

    def count(part: Metrics) -> None:
        nonlocal done
        done += len(part["converged"])
        if reporter and not is_long:
            reporter(done, episodes * len(flights))

    with _tallies(len(jobs), reporter if is_long else None) as tallies:
        calls = [partial(_fly_batch, *job, own) for job, own in zip(jobs, tallies, strict=True)]
        is_compiled = backend == "twin" and are_compiled(entrant for _, entrant in flights)
        if not (is_compiled or workers or work > _WORTH_WORKERS[backend]):
            workers = 1
        parts = run_all(calls, is_compiled, workers, count)
    groups = [parts[first : first + len(batches)] for first in range(0, len(parts), len(batches))]
    return [
        {name: np.concatenate([part[name] for part in group]) for name in group[0]}
        for group in groups
    ]


def are_compiled(entrants: Iterable[ResolvedController]) -> bool:
    """Whether all of these fly the twin in the compiled loop."""
    return all(is_traceable(each.ready("twin")) for each in entrants)


def run_all(
    calls: Sequence[Callable[[], _Result]],
    is_compiled: bool,
    workers: int | None,
    on_result: Callable[[_Result], None] = lambda _: None,
) -> list[_Result]:
    """The result of each call, made on `workers` cores, or by default on all.

    Compiled flights on the twin release the GIL, so they share threads. Basilisk and a Python
    controller hold it, so they need processes, which take seconds to start.
    """
    if is_compiled or workers == 1:
        lock = threading.Lock()

        def run(call: Callable[[], _Result]) -> _Result:
            result = call()
            with lock:
                on_result(result)
            return result

        with one_library_thread(), thread_limit(workers):
            return map_on_threads(run, calls)
    pool = joblib.Parallel(
        min(workers or core_count(), len(calls)), return_as="generator", batch_size=1
    )
    results = []
    for result in pool(joblib.delayed(_on_one_core)(call) for call in calls):
        on_result(result)
        results.append(result)
    return results


def _on_one_core(call: Callable[[], _Result]) -> _Result:
    with one_library_thread(), thread_limit(1):
        return call()


@contextmanager
def _tallies(count: int, reporter: Reporter | None) -> Iterator[Sequence[Reporter | None]]:
    """A reporter for each job, in whatever process; their sum goes to `reporter` meanwhile."""
    if reporter is None:
        yield [None] * count
        return
    with tempfile.TemporaryDirectory() as folder:
        path, finished = Path(folder) / "tallies", threading.Event()
        path.write_bytes(bytes(count))

        def watch() -> None:
            while not finished.wait(_TALLY_PERIOD):
                reporter(sum(path.read_bytes()), _FULL_TALLY * count)

        (watcher := threading.Thread(target=watch)).start()
        try:
            yield [partial(_tally, path, index) for index in range(count)]
        finally:
            finished.set()
            watcher.join()
        reporter(_FULL_TALLY * count, _FULL_TALLY * count)


def _tally(path: Path, index: int, done: int, total: int) -> None:
    with path.open("r+b") as file:
        file.seek(index)
        file.write(bytes([_FULL_TALLY * done // total]))


def _fly_batch(
    scenario: Scenario,
    entrant: ResolvedController,
    seed: int,
    batch: range,
    backend: str,
    reporter: Reporter | None,
) -> Metrics:
    draws = Draws.of_episodes(seed, batch)
    try:
        return fly(scenario, entrant.ready(backend), draws, backend, None, reporter)
    except ControllerFault as fault:
        fault.controller = entrant.name
        raise
