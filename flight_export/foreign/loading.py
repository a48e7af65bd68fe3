"""Tells foreign code by its file's suffix, and loads it."""

import os
import sys
from pathlib import Path

from bsk_envs.scenario.model import Scenario
from bsk_envs.support.errors import InputError
from bsk_envs.support.files import FOLDER_VARIABLE
from flight_export.foreign.process import FlightCode

SUFFIXES = (".c", ".so", ".fmu")


def is_flight_code(path: Path) -> bool:
    """Whether it names a C file, a shared library or an FMU."""
    return path.suffix.lower() in SUFFIXES and not path.is_dir()


def load_flight_code(path: Path, scenario: Scenario) -> FlightCode:
    """Check the file against the scenario, and build what a child process needs to run it."""
    if os.environ.get(FOLDER_VARIABLE):
        raise InputError(
            f"{path}: would run as you, so the workbench does not load it. Use the command line."
        )
    if sys.platform != "linux":
        raise InputError(f"{path}: C files, libraries and FMUs are flown on Linux only.")
    from flight_export.foreign import c_code, fmu

    loaders = (c_code.load_source, c_code.load_library, fmu.load_fmu)
    return loaders[SUFFIXES.index(path.suffix.lower())](path, scenario)
