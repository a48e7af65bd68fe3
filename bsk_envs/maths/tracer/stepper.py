"""Runs one traced step of a closed loop many times, for a batch of episodes, on several threads."""

import itertools
import threading
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from bsk_envs.maths.tracer.graph import Node, Value
from bsk_envs.maths.tracer.program import Program, PythonStage, live_nodes
from bsk_envs.maths.tracer.stages import TILE, new_workspace, run_steps, spread
from bsk_envs.maths.tracer.subprogram import ProgramGraph
from bsk_envs.support.threads import check_cancelled, map_on_threads
from flight_software.maths.arrays import Floats

_STEPS_AT_ONCE = 256
"""NumPy works out the signals for this many steps of a tile, and then compiled code flies them."""
_Call = tuple[PythonStage, Floats]
"""A stage that a tile has stopped at, and its workspace with a row for each episode."""
_Flight = Generator[_Call, None, None]


@dataclass(frozen=True)
class Run:
    """What a batch of episodes came to."""

    last: Floats
    """The carried values after the last step, a row for each episode."""
    fault: tuple[int, int, int] | None
    """The count of the first step that had a fault, its least code, and the first row that had
    that. The rest is then void."""


class Stepper:
    """The step that takes the values `before` to those `after`.

    A `fault` that is not zero ends the run, and the `logged` values are kept for each step.
    """

    def __init__(
        self,
        graph: ProgramGraph,
        before: Sequence[Node],
        after: Sequence[Value],
        fault: Value,
        logged: Sequence[Value] = (),
    ) -> None:
        outputs = [*after, fault, *logged]
        live, inputs = set(live_nodes(outputs, graph.breaks)), [*before]
        self._constants: list[Floats] = []
        for find, nodes in graph.episode_inputs:
            values, is_used = np.asarray(find(), float), [node in live for node in nodes]
            self._constants.append(values.reshape(len(values), -1)[:, is_used])
            inputs += [node for node in nodes if node in live]
        first_signal, self._signals = len(inputs), []
        for signal, ahead, nodes in graph.step_inputs:
            if len(used := np.flatnonzero([node in live for node in nodes])):
                self._signals.append((signal, ahead, used))
                inputs += [nodes[column] for column in used]
        self._program = Program(graph, inputs, outputs, graph.breaks)
        self._rows = np.array([len(before), first_signal, len(inputs)])

    def run(
        self,
        first: Floats,
        steps: int,
        log: Floats,
        reporter: Callable[[int], None] | None = None,
    ) -> Run:
        """Take `steps` steps from `first`, which has a row for each episode.

        The `log` is filled, by step and then by episode, for as many of the last steps as it has
        room for. The `reporter` is told of the steps that have been taken, summed over the
        episodes. Each tile of episodes is flown on its own, so no result depends on the threads.
        """
        size, lock, done = len(first), threading.Lock(), 0
        last, unlogged = np.empty_like(first), steps - len(log)
        faults: list[tuple[int, int, int]] = []

        def fly_tile(episodes: slice) -> _Flight:
            nonlocal done
            count, work = episodes.stop - episodes.start, new_workspace(self._program.size)
            rows = work.reshape(-1, TILE)
            given = np.hstack([each[episodes] for each in (first, *self._constants)])
            spread(given, np.arange(given.shape[1]), rows[None], 0)
            for begin in range(0, steps, _STEPS_AT_ONCE):
                check_cancelled()
                if faults and min(faults)[0] <= begin:
                    return
                end = min(begin + _STEPS_AT_ONCE, steps)
                own_log = np.empty((end - begin, count, log.shape[2]))
                taken = yield from self._fly(work, self._sample(episodes, begin, end), own_log)
                if (codes := rows[self._rows[2] + self._rows[0], :count]).any():
                    lane = int(np.where(codes, codes, np.inf).argmin())
                    faults.append((begin + taken, int(codes[lane]), episodes.start + lane))
                    return
                if (kept := end - max(begin, unlogged)) > 0:
                    log[end - unlogged - kept : end - unlogged, episodes] = own_log[-kept:]
                if reporter:
                    with lock:
                        done += count * (end - begin)
                        reporter(done)
            last[episodes] = rows[: self._rows[0], :count].T

        tiles = [slice(k, min(k + TILE, size)) for k in range(0, size, TILE)]
        calls = [each.function for each in self._program.python_stages.values()]
        count = min((getattr(each, "tiles_at_once", 1) for each in calls), default=1)
        groups = [tiles[k : k + count] for k in range(0, len(tiles), count)]
        map_on_threads(partial(_fly_together, fly_tile), groups, 1 if calls else None)
        return Run(last, min(faults, default=None))

    def _sample(self, episodes: slice, begin: int, end: int) -> Floats:
        """The signals' rows of a tile's workspace, at each of these steps."""
        own, first_row = np.arange(episodes.start, episodes.stop), 0
        every_row, every_step = np.tile(own, end - begin), np.arange(begin, end).repeat(len(own))
        tiles = np.empty((end - begin, self._rows[2] - self._rows[1], TILE))
        for signal, ahead, used in self._signals:
            found = signal(every_row, every_step + ahead)
            for part in found if isinstance(found, tuple) else [found]:
                width = part[0].size
                values = np.asarray(part, float).reshape(len(part), width)
                spread(values, columns := used[used < width], tiles, first_row)
                first_row, used = first_row + len(columns), used[len(columns) :] - width
        return tiles

    def _fly(self, work: Floats, signals: Floats, log: Floats) -> Generator[_Call, None, int]:
        """Take the steps of `signals`, and give the count of those that were taken."""
        program, position, count = self._program, np.zeros(2, np.int64), log.shape[1]
        columns = work.reshape(-1, TILE)[:, :count].T
        while run_steps(program.stages, work, count, self._rows, signals, log, position):
            yield program.python_stages[position[1]], columns
            position[1] += 1
        return int(position[0])


def _fly_together(fly_tile: Callable[[slice], _Flight], tiles: list[slice]) -> None:
    """Fly neighbouring tiles in step, with one call of each Python stage for them all."""
    episodes = slice(tiles[0].start, tiles[-1].stop)
    for calls in itertools.zip_longest(*map(fly_tile, tiles)):
        if not all(calls):  # one has had a fault
            return
        stage = calls[0][0]
        inputs = [columns[:, stage.inputs] for _, columns in calls]
        results = stage.function(episodes, np.concatenate(inputs) if calls[1:] else inputs[0])
        if results.size:
            for first, (_, columns) in zip(itertools.count(0, TILE), calls):
                columns[:, stage.outputs] = results[first : first + TILE]
