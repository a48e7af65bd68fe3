"""What the control benchmarks share: how episodes are flown, and how a row is printed."""

from collections.abc import Mapping, Sequence
from typing import Any

import slewlab
from agents.metrics import Metrics
from slewlab import statistics
from slewlab.reports.tables import LABELS, TextTable, number, percent

SEED = 2026
STEPS = {"largesat": 0.5, "envisat": 0.5, "envisat-flex": 0.5}
STEPS |= {"cubesat6u-slerp": 0.1, "cubesat6u-squad": 0.1}
"""Basilisk's integration steps [s], longer than the presets' own. The page shows the effect."""


def coarse(scenario: str) -> dict[str, float]:
    """The override that sets a preset's integration step for the benchmarks."""
    return {"timing.integration_step": STEPS[scenario]} if scenario in STEPS else {}


def fly(
    scenario: str, controllers: Sequence[str] | Mapping[str, Any], episodes: int, **options: Any
) -> slewlab.Comparison:
    """`compare` on the benchmarks' seed and step."""
    options.setdefault("overrides", coarse(scenario))
    return slewlab.compare(scenario, controllers, episodes=episodes, seed=SEED, **options)


def cell(metrics: Metrics, name: str) -> str:
    """A mean with half its 95 % interval."""
    if name == "converged":
        return percent(metrics[name].mean())
    low, high = statistics.mean_interval(metrics[name])
    spread = f" ± {number((high - low) / 2, 2)}" if len(metrics[name]) > 1 else ""
    return number(metrics[name].mean()) + spread


def table(rows: Sequence[Sequence[str]], first: Sequence[str], names: Sequence[str] = ()) -> str:
    """Markdown, with the columns `first` and then the metrics `names`."""
    return TextTable([*first, *(LABELS[name] for name in names)], [*map(list, rows)]).markdown()
