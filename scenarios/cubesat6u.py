"""6U CubeSat tracking (Loettgen et al., 2023): the paper's tables and violin plots."""

from _common import options

import slewlab

PAPER = {
    "cubesat6u-slerp": {
        "agent 1": (1.2272, 3.10),
        "agent 2": (0.0733, 0.146),
        "agent 3": (0.148, 3.59),
        "QRF": (0.0087, 0.0107),
    },
    "cubesat6u-squad": {
        "agent 1": (1.4086, 77.4),
        "agent 2": (0.1253, 0.758),
        "agent 4": (0.1636, 0.961),
        "QRF": (0.0881, 2.48),
    },
}

chosen = options("cubesat6u", __doc__, episodes=100)
for scenario, published in PAPER.items():
    controllers = ["pretrained", "braking", "qrf", "mrp"]
    comparison = slewlab.compare(
        scenario, controllers, chosen.out / scenario, episodes=chosen.episodes
    )
    errors = {name: metrics["tracking_error_deg"] for name, metrics in comparison.metrics.items()}
    figures = {name: (values.mean(), values.max()) for name, values in errors.items()}
    figures |= {f"the paper's {name}": pair for name, pair in published.items()}
    rows = [[name, *map(slewlab.tables.number, pair)] for name, pair in figures.items()]
    header = [f"{scenario}, error over the last 50 s (°)", "mean", "worst"]
    print(slewlab.tables.TextTable(header, rows).markdown(), end="\n\n")
    violins = slewlab.plots.distributions_figure(comparison.metrics, ["tracking_error_deg"])
    slewlab.plots.save(violins, chosen.out / f"{scenario}.png")
print(f"Figures: {chosen.out}")
