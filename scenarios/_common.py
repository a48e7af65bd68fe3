"""What the scripts here share: their two flags, and how a table is shown."""

import argparse
from pathlib import Path

import slewlab


def options(name: str, description: str | None, episodes: int) -> argparse.Namespace:
    """`out`, a folder that exists, and `episodes`."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--out", type=Path, default=Path("build") / name)
    parser.add_argument("--episodes", type=int, default=episodes)
    chosen = parser.parse_args()
    chosen.out.mkdir(parents=True, exist_ok=True)
    return chosen


def show(title: str, comparison: slewlab.Comparison) -> None:
    """Print a comparison's metrics, and its robustness table if it has one."""
    print(f"\n## {title}\n\n{slewlab.tables.metrics_table(comparison).markdown()}")
    if comparison.robustness:
        print(f"\n{slewlab.tables.robustness_table(comparison).markdown()}")
