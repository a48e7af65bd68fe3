"""InnoCube as it flies: its own policy, the one for the paper's model, and `braking`."""

from _common import options, show

import slewlab

chosen = options("innocube-flown", __doc__, episodes=100)
# By name, `innocube`'s policy would be refused, since it was made for other wheels.
unaware = slewlab.make_controller("pretrained", slewlab.load_scenario("innocube"))
comparison = slewlab.compare(
    "innocube-flown",
    {"pretrained": "pretrained", "innocube's": unaware, "braking": "braking"},
    chosen.out,
    episodes=chosen.episodes,
)
show("InnoCube as it flies", comparison)
print(f"Report: {chosen.out / 'report.html'}")
