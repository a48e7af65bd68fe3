"""Envisat after capture: the thesis's PD table and robustness table, beside our policies."""

from _common import options, show

import slewlab

chosen = options("envisat", __doc__, episodes=20)
controllers = {
    "pretrained": "pretrained",
    "braking": "braking",
    "pd, rigid gains": "pd:kp=1200,kw=14400,kd=600",
    "pd, flexible gains": "pd:kp=625,kw=11440,kd=440",
    "pd with the estimator": "pd+estimator",
}
for scenario in ("envisat", "envisat-flex"):
    comparison = slewlab.compare(
        scenario,
        controllers,
        chosen.out / scenario,
        episodes=chosen.episodes,
        perturb=["each"],
        overrides={"timing.integration_step": 0.25},
    )
    show(scenario, comparison)
print(f"\nReports with figures: {chosen.out}")
