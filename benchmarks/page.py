"""Rewrites the measured sections of docs/results.md."""

import argparse
import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

import filelock

from bsk_envs.support.files import write_text

ROOT = Path(__file__).parent.parent
PAGE = ROOT / "docs" / "results.md"
IMAGES = ROOT / "docs" / "images"
WORK = ROOT / "build" / "benchmarks"


_ONLY: list[str] = []


def chosen(scenarios: Iterable[str]) -> list[str]:
    """Those that --scenario names, or without it all."""
    return [name for name in scenarios if name in _ONLY or not _ONLY]


def rewrite(sections: Mapping[str, Callable[[], str]]) -> None:
    """Measure the sections named on the command line, or all, and put each between any marks."""
    parser = argparse.ArgumentParser()
    parser.add_argument("section", nargs="*", help=", ".join(sections))
    parser.add_argument("--scenario", nargs="+", default=[], help="measure only these rows")
    arguments = parser.parse_args()
    names, _ONLY[:] = arguments.section or list(sections), arguments.scenario
    if unknown := set(names) - set(sections):
        parser.error(f"unknown section {unknown.pop()}; choose from {', '.join(sections)}")
    WORK.mkdir(parents=True, exist_ok=True)
    for name in names:
        text = sections[name]()
        print(f"{name}\n\n{text}\n", flush=True)
        if f"<!-- {name} -->" not in PAGE.read_text("utf-8"):
            continue
        with filelock.FileLock(WORK / ".lock"):
            before, old, after = re.split(
                rf"(?s)(?<=<!-- {name} -->)(.*?)(?=<!-- end -->)", PAGE.read_text("utf-8")
            )
            write_text(PAGE, f"{before}\n{_merged(old, text) if _ONLY else text}\n{after}")


def _merged(old: str, new: str) -> str:
    """The old table, with each new row in place of the one that has its first cell."""
    lines = old.strip().splitlines()
    rows = {line.split("|")[1]: line for line in lines if line}
    if len(rows) < len(lines):  # its rows have no names, and it is always measured whole
        return new
    return "\n".join((rows | {line.split("|")[1]: line for line in new.splitlines()}).values())
