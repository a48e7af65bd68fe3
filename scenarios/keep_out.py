"""Yang and Ben-Larbi's keep-out benchmark: the policy, `braking`, and a law blind to the cone."""

from _common import options, show

import slewlab

chosen = options("keep-out", __doc__, episodes=100)
controllers = ["pretrained+monitor", "braking+monitor", "mrp", "mrp+monitor"]
comparison = slewlab.compare("keep-out", controllers, chosen.out, episodes=chosen.episodes)
show("Keep-out", comparison)
print("\nThe paper's agent succeeds in about 97 % of its episodes.")
slews = {name: comparison.replay(name, 0) for name in controllers[:3]}
slewlab.plots.save(
    slewlab.plots.episodes_figure(comparison.scenario, slews), chosen.out / "slew.png"
)
print(f"Figures: {chosen.out}")
