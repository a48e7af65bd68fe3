"""The errors that users are meant to read."""

import difflib
import importlib.util
import sys
from collections.abc import Iterable
from importlib import metadata
from typing import Any


class InputError(ValueError):
    """Something the user supplied is wrong. The message names the cause and the mend."""


class SimulationError(RuntimeError):
    """A state or a command stopped being finite, so there is no result."""


class ControllerFault(SimulationError):
    """A controller crashed, hung or asked for a torque that is not finite.

    It is raised with the step and the row of the batch. Whoever knows more adds it on the way up.
    """

    def __init__(self, what: str, step: int, row: int, details: str = "") -> None:
        super().__init__(what, step, row, details)
        self.what, self.step, self.row, self.details = what, step, row, details
        self.flight: tuple[Any, ...] = ()
        """The scenario, the episode's draws and the back end."""
        self.controller = self.episode = self.repeat = ""

    def __str__(self) -> str:
        episode = f" of {self.episode}" if self.episode else ""
        repeat = f"\n{self.repeat}" if self.repeat else ""
        return f"{self.what} at control step {self.step}{episode}.{self.details}{repeat}"


class ControllerCrash(ControllerFault):
    """Foreign code ended, hung or refused to step. No condition, however wild, excuses that."""


class ExportError(RuntimeError):
    """An exported file does not compute what its source does."""


class ScenarioWarning(UserWarning):
    """The scenario is valid, but asks for something that the spacecraft cannot do."""


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or lists them all."""
    names = list(known)
    near = difflib.get_close_matches(name.lower(), [each.lower() for each in names], n=1)
    if near:
        return f"Did you mean '{next(each for each in names if each.lower() == near[0])}'?"
    return f"Choose from: {', '.join(names)}."


def require_known(kind: str, name: str, known: Iterable[str]) -> None:
    """Raise InputError unless `name` is one of `known`."""
    names = list(known)
    if name not in names:
        raise InputError(f"unknown {kind} '{name}'. {suggestion(name, names)}")


def require_extra(module: str, extra: str, feature: str) -> None:
    """Raise InputError unless an optional dependency is installed."""
    if importlib.util.find_spec(module) is None:
        raise InputError(f"{feature} needs the '{extra}' extra. {how_to_install(extra)}")


def how_to_install(extra: str) -> str:
    """A command that names the extra's own packages, and so works however slewlab was installed."""
    listed = (each.partition(";") for each in metadata.requires("slewlab") or ())
    wanted = [f'"{name.strip()}"' for name, _, marker in listed if f'"{extra}"' in marker]
    return f'Install it with: "{sys.executable}" -m pip install {" ".join(wanted)}'
