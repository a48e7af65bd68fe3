"""The agile spacecraft with two slosh modes of which no controller is told."""

import slewlab
from benchmarks.flights import SEED, cell, table
from benchmarks.page import ROOT, rewrite
from bsk_envs.scenario.service import together
from slewlab.evaluation.campaign import fly_all
from slewlab.evaluation.controllers import resolve

_EPISODES = 50
_LAWS = ("braking", "steering")
_FREQUENCIES = ((0.35, 0.4), (0.6, 0.7), (1.0, 1.15))
_COUPLINGS = ([0.8, 0, 0], [0, 0.8, 0])


def undeclared_slosh() -> str:
    """The share that each law holds, and its mean settling time, for each pair of frequencies."""
    path = ROOT / "benchmarks" / "spacecraft" / "agile.toml"
    drawn = slewlab.load_scenario(path, {"timing.integration_step": 0.2})
    entrants, rows = [resolve(law, together(drawn, "mixed")) for law in _LAWS], []
    for frequencies in _FREQUENCIES:
        modes = [
            {"coupling": coupling, "frequency": frequency, "damping": 0.01}
            for coupling, frequency in zip(_COUPLINGS, frequencies, strict=True)
        ]
        built = drawn.with_overrides({"actual.spacecraft.modes": modes})
        flights = [(world, entrant) for world in (built, together(built)) for entrant in entrants]
        flown = fly_all(flights, _EPISODES, SEED, "basilisk")
        label = "{:g} and {:g} rad/s".format(*frequencies)
        rows.append([label, *(f"{cell(m, 'held')}, {m['settling_s'].mean():.1f}" for m in flown)])
    columns = [f"`{law}`{where}" for where in ("", ", all effects together") for law in _LAWS]
    return table(rows, [f"held, settling (s); {_EPISODES} episodes", *columns])


if __name__ == "__main__":
    rewrite({"undeclared-slosh": undeclared_slosh})
