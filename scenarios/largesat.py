"""LargeSat (Djebko et al.): the policy against tuned MRP feedback and Basilisk's example gains."""

from _common import options, show

import slewlab

chosen = options("largesat", __doc__, episodes=100)
controllers = ["pretrained", "braking", "mrp", "mrp:K=3.5,P=30"]
comparison = slewlab.compare("largesat", controllers, chosen.out, episodes=chosen.episodes)
show("LargeSat", comparison)
print("\nThe paper's return: 82,019 ± 6,017.")
slews = {name: comparison.replay(name, 0) for name in controllers}
slewlab.plots.save(
    slewlab.plots.episodes_figure(comparison.scenario, slews), chosen.out / "slew.png"
)
print(f"Figures: {chosen.out}")
