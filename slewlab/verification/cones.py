"""The check that no boresight enters a keep-out cone."""

import math
from collections.abc import Mapping

import numpy as np

from agents.evaluation.metrics import CONE_MARGIN, Metrics
from agents.evaluation.rollout import record_each
from bsk_envs.maths.draws import ChosenStarts
from bsk_envs.scenario.model import Scenario
from bsk_envs.scenario.service import together, with_few_goals
from slewlab.evaluation.controllers import ResolvedController
from slewlab.formats.wording import TextTable, number
from slewlab.verification import advice, worst_case
from slewlab.verification.finding import Check, Replay
from slewlab.verification.flown import replay_of

_SEARCHED = "the search's nearest"


def nearest_starts(
    scenario: Scenario, entrant: ResolvedController, seed: int
) -> tuple[Scenario, ChosenStarts]:
    """The scenario that is searched, and the starts that come nearest to a cone in it."""
    searched = with_few_goals(together(scenario), 1) if scenario.requirements.envelope else scenario
    return searched, worst_case.search(searched, entrant.ready("twin"), seed, badness=_nearness)


def keep_out(
    scenario: Scenario,
    entrant: ResolvedController,
    flown: Mapping[str, Metrics],
    seed: int,
    backend: str,
    judged: float = math.inf,
) -> Check:
    """Passes if no episode enters a cone: none of those `flown`, nor those that a search finds.

    `flown` is by condition. But for "monte-carlo", the twin flew its episodes from `judged` on.
    """
    searched, starts = nearest_starts(scenario, entrant, seed)
    nearest = record_each(searched, entrant.ready(backend), starts, backend)
    margins = {name: metrics[CONE_MARGIN] for name, metrics in flown.items()}
    margins[_SEARCHED] = np.array([each.metrics[CONE_MARGIN] for each in nearest])
    every = np.concatenate(list(margins.values()))
    entered, worst = int((every < 0).sum()), min(margins, key=lambda name: margins[name].min())
    count = (
        f"{entered:,} of {len(every):,} episodes enter"
        if entered
        else f"None of {len(every):,} episodes enters"
    )
    finding = (
        f"{count} a cone, the nearest among {worst_case.POPULATION * worst_case.GENERATIONS:,} "
        f"searched included. The least margin is {number(every.min(), 3)}°, under {worst}."
    )
    rows = [
        [name, f"{len(each):,}", f"{(each < 0).sum():,}", number(each.min(), 3)]
        for name, each in margins.items()
    ]
    marks = {(row, 2): "fail" for row, each in enumerate(margins.values()) if each.min() < 0}
    episode = int(margins[worst].argmin())
    replay = replay_of(worst, episode, math.inf if worst == "monte-carlo" else judged)
    return Check(
        "Keep-out",
        not entered,
        finding,
        {"entered": entered, CONE_MARGIN: {name: each.min() for name, each in margins.items()}},
        TextTable(["condition", "episodes", "entered", "least margin (°)"], rows, marks),
        plotted=(searched, {"the nearest episode found": nearest[margins[_SEARCHED].argmin()]}),
        cause=f"{entered:,} of {len(every):,} episodes enter a keep-out cone",
        advice=advice.KEEP_OUT,
        replay=Replay("keep-out", episode) if worst == _SEARCHED else replay,
    )


def _nearness(metrics: Metrics) -> np.ndarray:
    return -metrics[CONE_MARGIN]
