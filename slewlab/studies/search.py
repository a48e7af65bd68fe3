"""Optuna's TPE over an arm's fields, a batch of trials at a time.

The sampler is seeded and is told results in a fixed order. So a second run asks for the same
trials and finds them done, and the trials do not depend on how many workers there are. Another
version of Optuna asks for others, and is given the finished ones in their place.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bsk_envs.scenario.tables import Data
from bsk_envs.support.errors import require_extra
from slewlab.studies.definition import Range, Search, Study
from slewlab.studies.earlier_trials import earlier_points
from slewlab.studies.jobs import Arm, Job, jobs_of
from slewlab.studies.store import StudyFolder

Runner = Callable[[Sequence[Job]], list[dict[str, Any] | None]]
"""Gives each job's result, or None for one that failed."""


def extremes(search: Search) -> list[Data]:
    """Points that take every end and every choice at least once, to validate a space by."""
    options = {
        path: [each.low, each.high] if isinstance(each, Range) else each
        for path, each in search.space.items()
    }
    return [
        {path: values[index % len(values)] for path, values in options.items()}
        for index in range(max(map(len, options.values())))
    ]


def run_search(
    study: Study, arms: Sequence[Arm], run: Runner, folder: StudyFolder | None = None
) -> None:
    """Search every arm, minimising the mean over seeds of the shortfall in validation."""
    require_extra("optuna", "search", "[search]")
    import optuna

    search = study.search
    assert search is not None
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    startup = min(10, max(2, search.trials // 3))
    samplers = [
        optuna.samplers.TPESampler(seed=search.seed, n_startup_trials=startup) for _ in arms
    ]
    searches = [optuna.create_study(sampler=sampler) for sampler in samplers]
    names: set[str] = set()
    is_resumed = False
    for first in range(0, search.trials, search.batch):
        asked = [
            (own, trial := own.ask(), arm, jobs_of(study, arm, _suggest(trial, search)))
            for arm, own in zip(arms, searches, strict=True)
            for _ in range(min(search.batch, search.trials - first))
        ]
        names |= {job.name for *_, jobs in asked for job in jobs}
        for place, (own, trial, arm, jobs) in enumerate(asked):
            if folder is None or any(map(folder.has_tried, jobs)):
                is_resumed = folder is not None
            elif is_resumed and (point := next(earlier_points(folder, study, arm, names), None)):
                own.tell(trial, state=optuna.trial.TrialState.FAIL)
                own.enqueue_trial(point)
                trial = own.ask()
                asked[place] = own, trial, arm, jobs_of(study, arm, _suggest(trial, search))
                names |= {job.name for job in asked[place][-1]}
        results = iter(run([job for *_, jobs in asked for job in jobs]))
        for own, trial, _, jobs in asked:
            found = [next(results) for _ in jobs]
            if all(found):
                own.tell(trial, float(np.mean([each["objective"] for each in found if each])))
            else:
                own.tell(trial, state=optuna.trial.TrialState.FAIL)


def _suggest(trial: Any, search: Search) -> Data:
    point = {}
    for path, each in search.space.items():
        if not isinstance(each, Range):  # by index, since a choice may itself be a list
            point[path] = each[trial.suggest_categorical(path, list(range(len(each))))]
        elif isinstance(each.low, int) and isinstance(each.high, int):
            point[path] = trial.suggest_int(path, each.low, each.high, log=each.log)
        else:
            point[path] = float(
                f"{trial.suggest_float(path, each.low, each.high, log=each.log):.6g}"
            )
    return point
