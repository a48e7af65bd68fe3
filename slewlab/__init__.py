"""slewlab: from a spacecraft description to a learned controller, checked and ready to fly.

Names load on first use, so that the command line starts without torch or Basilisk.
"""

import importlib
from typing import TYPE_CHECKING, Any

from slewlab.compat import former_paths

if TYPE_CHECKING:
    from agents.policies.stock import from_sb3
    from bsk_envs import InputError, Scenario, SimulationError, load_scenario, slerp, squad
    from bsk_envs.tasks.own import with_own
    from slewlab.api.catalogue import list_scenarios, new_controller, new_scenario
    from slewlab.api.comparison import Comparison, compare
    from slewlab.api.demonstration import demo
    from slewlab.api.exporting import export
    from slewlab.api.fit import fit
    from slewlab.api.simulation import simulate
    from slewlab.api.study import list_jobs, study
    from slewlab.api.training import resume, train
    from slewlab.api.verify import verify
    from slewlab.evaluation.controllers import make_controller
    from slewlab.pretrained import pretrained_path
    from slewlab.reports import plots, tables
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
    "new_controller",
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
    "slewlab.api.catalogue": ("list_scenarios", "new_controller", "new_scenario"),
    "slewlab.pretrained": ("pretrained_path",),
    "slewlab.api.comparison": ("Comparison", "compare"),
    "slewlab.evaluation.controllers": ("make_controller",),
    "slewlab.api.demonstration": ("demo",),
    "slewlab.api.exporting": ("export",),
    "slewlab.api.fit": ("fit",),
    "slewlab.api.simulation": ("simulate",),
    "slewlab.api.training": ("resume", "train"),
    "slewlab.api.study": ("list_jobs", "study"),
    "slewlab.api.verify": ("verify",),
    "slewlab.workbench": ("ui",),
}


def __getattr__(name: str) -> Any:
    if name in ("plots", "tables"):
        return globals().setdefault(name, importlib.import_module(f"slewlab.reports.{name}"))
    for home, names in _HOMES.items():
        if name in names:
            return globals().setdefault(name, getattr(importlib.import_module(home), name))
    return former_paths.former_module(name)


def __dir__() -> list[str]:
    return __all__
