"""Where a spacecraft is, and what it is doing there."""

import numpy as np

from bsk_envs.dynamics import earth
from bsk_envs.dynamics.orbit import Orbit
from bsk_envs.dynamics.sun import sun_position
from bsk_envs.scenario.model import Scenario
from flight_software.maths.arrays import Floats, norm
from flight_software.maths.layout import Layout

SITUATION = Layout(
    time=1,
    position=3,
    velocity=3,
    sun=3,
    field=3,
    sunlit=1,
    outage=1,
    mode=1,
    since=1,
    turn=1,
    visible=1,
    site=3,
)
"""In SI and inertial axes. `sun` is a direction, `field` the mean over the coming period, and
`outage` one that the scenario lists. A timeline adds its `mode` (a place in `MODES`), the time
`since` which it has done that, its `turn` at a target from 1, and its Earth-fixed `site`."""


def situation(scenario: Scenario, phase: Floats, t: Floats, **doings: Floats) -> Floats:
    """Rows of `SITUATION`, at each episode's phase and time [s]."""
    epoch, half = scenario.environment.start, scenario.timing.control_period / 2
    flat = np.zeros((len(t), SITUATION.size))
    now, sun = SITUATION.split(flat), sun_position(epoch, t)
    now.time[:, 0], now.sun[:] = t, sun / norm(sun)
    now.position[:], now.velocity[:] = Orbit(scenario.environment).position_velocity(phase, t)
    now.field[:] = earth.magnetic_field(epoch, t + half, now.position + half * now.velocity)
    now.sunlit[:, 0] = earth.sun_over_limb(now.position, sun) > 0
    tracker = scenario.as_built.sensors.tracker
    for begin, end in tracker.outages if tracker else ():
        now.outage[(begin <= t) & (t < end)] = 1
    for name, values in doings.items():
        getattr(now, name)[:] = values
    return flat
