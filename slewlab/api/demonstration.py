"""The main job, end to end."""

import dataclasses
import itertools
import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial, reduce
from pathlib import Path
from typing import Any

from slewlab.api.comparison import Comparison, compare
from slewlab.api.exporting import export
from slewlab.api.training import train
from slewlab.evaluation.campaign import check_size
from slewlab.studies.processes import start_worker

Display = Callable[[], AbstractContextManager[Any]]


def demo(
    out: str | os.PathLike[str] | None = None,
    *,
    seed: int = 0,
    steps: int | None = None,
    episodes: int = 100,
    show_training: Display = nullcontext,
    show_flights: Display = nullcontext,
) -> tuple[Comparison, Path]:
    """Train InnoCube with PPO, export it, and fly the ONNX file against `braking` in Basilisk.

    Args:
        out: The folder to write; by default a new slewlab-demo.
        seed: Fixes every random draw.
        steps: Of training; by default the recipe's.
        episodes: Flown at rest, under each effect of the envelope, and under all together. `mrp`
            flies those at rest.
        show_training: Makes a context that gives `train` its watcher.
        show_flights: Makes a context that gives `compare` its reporter.

    Returns:
        The comparison, and the path of its report.
    """
    folder = _unused_folder() if out is None else Path(out)
    check_size(episodes, None)
    fly = partial(compare, "innocube", episodes=episodes, seed=seed)
    with _in_the_background() as start:
        # The classical laws need no policy, so they fly whenever training leaves a core idle.
        # `braking` comes second, by when training has tuned the gains that the two share.
        linear, braking = (
            start(fly, ["mrp"], workers=1),
            start(fly, ["braking"], envelope=True, workers=1),
        )
        with show_training() as watcher:
            run = train("innocube", folder / "run", seed=seed, steps=steps, watcher=watcher)
        policy = export(run, folder).onnx
        with show_flights() as reporter:
            learned = fly({policy.name: str(policy)}, envelope=True, reporter=reporter)
            comparison = reduce(_joined, (braking.result(), linear.result()), learned)
    return comparison, comparison.write(folder)


@contextmanager
def _in_the_background() -> Iterator[Callable[..., Any]]:
    """Gives a function that starts a call in another process, at a low priority."""
    worker = start_worker()
    try:
        if hasattr(os, "nice"):
            worker.submit(os.nice, 10)
        yield worker.submit
    finally:
        worker.shutdown(kill_workers=True)


def _joined(first: Comparison, second: Comparison) -> Comparison:
    """Both comparisons' controllers, in the conditions of the first."""
    given = {**first.invocation.controllers, **second.invocation.controllers}
    return dataclasses.replace(
        first,
        invocation=dataclasses.replace(first.invocation, controllers=given),
        entrants=first.entrants | second.entrants,
        metrics=first.metrics | second.metrics,
        envelope={
            name: own | second.envelope.get(name, {}) for name, own in first.envelope.items()
        },
    )


def _unused_folder() -> Path:
    names = itertools.chain(["slewlab-demo"], (f"slewlab-demo-{n}" for n in itertools.count(2)))
    return next(Path(name) for name in names if not Path(name).exists())
