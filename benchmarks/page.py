"""Rewrites the measured sections of docs/results.md."""

import argparse
import re
from collections.abc import Callable, Mapping
from pathlib import Path

import filelock

from bsk_envs.support.files import write_text

ROOT = Path(__file__).parent.parent
PAGE = ROOT / "docs" / "results.md"
IMAGES = ROOT / "docs" / "images"
WORK = ROOT / "build" / "benchmarks"


def rewrite(sections: Mapping[str, Callable[[], str]]) -> None:
    """Measure the sections named on the command line, or all, and put each between its marks."""
    parser = argparse.ArgumentParser()
    parser.add_argument("section", nargs="*", help=", ".join(sections))
    names = parser.parse_args().section or list(sections)
    if unknown := set(names) - set(sections):
        parser.error(f"unknown section {unknown.pop()}; choose from {', '.join(sections)}")
    WORK.mkdir(parents=True, exist_ok=True)
    for name in names:
        text = sections[name]()
        print(f"{name}\n\n{text}\n", flush=True)
        with filelock.FileLock(WORK / ".lock"):
            before, _, after = re.split(
                rf"(?s)(?<=<!-- {name} -->)(.*?)(?=<!-- end -->)", PAGE.read_text("utf-8")
            )
            write_text(PAGE, f"{before}\n{text}\n{after}")
