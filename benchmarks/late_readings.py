"""The agile spacecraft with a star tracker that is slower or older than its gyro."""

import slewlab
from benchmarks.flights import SEED, cell, table
from benchmarks.page import ROOT, rewrite
from bsk_envs.scenario.service import together
from slewlab.evaluation.campaign import fly_all
from slewlab.evaluation.controllers import resolve

_EPISODES = 100
_LAWS = ("braking", "steering")
_LATE = {"attitude_period": "1 s", "attitude_latency": "0.4 s"}


def late_readings() -> str:
    """The share that each law holds, and its mean settling time, for each tracker."""
    path = ROOT / "benchmarks" / "spacecraft" / "agile.toml"
    timely = slewlab.load_scenario(path, {"timing.integration_step": 0.2})
    unstated = timely.with_overrides({"actual": {"sensors": _LATE}})
    stated = timely.with_overrides({f"sensors.{name}": time for name, time in _LATE.items()})
    trackers = {
        "5 Hz and timely": timely,
        "1 Hz and 0.4 s old, not stated": unstated,
        "1 Hz and 0.4 s old, stated": stated,
    }
    rows = []
    for label, scenario in trackers.items():
        entrants = [resolve(law, together(scenario.as_drawn, "mixed")) for law in _LAWS]
        worlds = (scenario, together(scenario))
        flights = [(world, entrant) for world in worlds for entrant in entrants]
        flown = fly_all(flights, _EPISODES, SEED, "basilisk")
        rows.append([label, *(f"{cell(m, 'held')}, {m['settling_s'].mean():.1f}" for m in flown)])
    columns = [f"`{law}`{where}" for where in ("", ", all effects together") for law in _LAWS]
    return table(rows, [f"held, settling (s); {_EPISODES} episodes", *columns])


if __name__ == "__main__":
    rewrite({"late-readings": late_readings})
