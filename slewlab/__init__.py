"""slewlab: from a spacecraft description to a learned controller, checked and ready to fly.

Names load on first use, so that the command line starts without torch or Basilisk.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from agents.policies.stock import from_sb3
    from bsk_envs import InputError, Scenario, SimulationError, load_scenario, slerp, squad
    from bsk_envs.tasks.own import with_own
    from slewlab.catalogue import list_scenarios, new_scenario, pretrained_path
    from slewlab.comparison import Comparison, compare
    from slewlab.controllers import make_controller
    from slewlab.demonstration import demo
    from slewlab.exporting import export
    from slewlab.fitting.fit import fit
    from slewlab.reports import plots, tables
    from slewlab.simulation import simulate
    from slewlab.studies.runner import list_jobs, study
    from slewlab.training import resume, train
    from slewlab.verification.verify import verify
    from slewlab.workbench import ui

__version__ = "0.1.0"
__all__ = [
    "Comparison",
    "InputError",
    "Scenario",
    "SimulationError",
    "compare",
    "demo",
    "export",
    "fit",
    "from_sb3",
    "list_jobs",
    "list_scenarios",
    "load_scenario",
    "make_controller",
    "new_scenario",
    "plots",
    "pretrained_path",
    "resume",
    "simulate",
    "slerp",
    "squad",
    "study",
    "tables",
    "train",
    "ui",
    "verify",
    "with_own",
]

_HOMES = {
    "agents.policies.stock": ("from_sb3",),
    "bsk_envs.tasks.own": ("with_own",),
    "bsk_envs": ("InputError", "Scenario", "SimulationError", "load_scenario", "slerp", "squad"),
    "slewlab.catalogue": ("list_scenarios", "new_scenario", "pretrained_path"),
    "slewlab.comparison": ("Comparison", "compare"),
    "slewlab.controllers": ("make_controller",),
    "slewlab.demonstration": ("demo",),
    "slewlab.exporting": ("export",),
    "slewlab.fitting.fit": ("fit",),
    "slewlab.simulation": ("simulate",),
    "slewlab.training": ("resume", "train"),
    "slewlab.studies.runner": ("list_jobs", "study"),
    "slewlab.verification.verify": ("verify",),
    "slewlab.workbench": ("ui",),
}


def __getattr__(name: str) -> Any:
    if name in ("plots", "tables"):
        return importlib.import_module(f"slewlab.reports.{name}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(home), name)
    raise AttributeError(f"module 'slewlab' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
