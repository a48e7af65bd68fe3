"""One orbit of imaging: the policy against both classical laws that can keep to a rate limit."""

from _common import options, show

import slewlab

chosen = options("imager", __doc__, episodes=4)
controllers = ["pretrained+monitor", "braking+monitor", "steering+monitor"]
comparison = slewlab.compare("imager", controllers, chosen.out, episodes=chosen.episodes)
show("Imager", comparison)
print(f"Report: {chosen.out / 'report.html'}")
