"""The points that a study's folder has already tried, which another Optuna might not ask for."""

import json
import shlex
from collections.abc import Container, Iterator
from contextlib import suppress
from itertools import pairwise

from bsk_envs.scenario.tables import Data, parse_overrides
from bsk_envs.support.errors import InputError
from slewlab.studies.definition import Range, Study
from slewlab.studies.jobs import Arm, jobs_of
from slewlab.studies.store import StudyFolder


def earlier_points(
    folder: StudyFolder, study: Study, arm: Arm, asked: Container[str]
) -> Iterator[Data]:
    """The arm's points whose jobs are stored and not among the names `asked`, in Optuna's terms."""
    assert study.search is not None
    space = study.search.space
    for record in sorted(folder.path.glob("runs/[!.]*/run.json")):
        if record.parent.name in asked:
            continue
        with suppress(OSError, KeyError, ValueError, TypeError, InputError):  # another study's
            words = shlex.split(json.loads(record.read_text("utf-8"))["command"])
            given = parse_overrides([value for flag, value in pairwise(words) if flag == "--set"])
            point = {path: given[path] for path in space}
            ranges = {path: each for path, each in space.items() if isinstance(each, Range)}
            is_inside = all(each.low <= point[path] <= each.high for path, each in ranges.items())
            if is_inside and record.parent.name in [job.name for job in jobs_of(study, arm, point)]:
                yield point | {
                    path: each.index(point[path])
                    for path, each in space.items()
                    if not isinstance(each, Range)
                }
