"""InnoCube (Djebko et al.): returns over random slews and inertias, and each controller's slew."""

from _common import options, show

import slewlab

chosen = options("innocube", __doc__, episodes=1000)
controllers = ["pretrained", "pretrained:innocube-ppo", "braking", "mrp"]
comparison = slewlab.compare("innocube", controllers, chosen.out, episodes=chosen.episodes)
show("InnoCube", comparison)
print("\nThe paper's return of 8,428 needs episodes longer than 50 steps, so it does not compare.")
slews = {name: comparison.replay(name, 0) for name in controllers}
slewlab.plots.save(
    slewlab.plots.episodes_figure(comparison.scenario, slews), chosen.out / "slew.png"
)
print(f"Figures: {chosen.out}")
