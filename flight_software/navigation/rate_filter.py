"""Keeps modes that are too fast to observe out of the rate that the law feeds back."""

from flight_software.maths.arrays import Array, apply, blend
from flight_software.maths.subroutines import subroutine
from flight_software.parameters import FlightParameters


class RateFilter:
    """A complementary filter of the gyro and the momentum balance, with the gain g.

    A change of rate that the torque explains passes at once, so a slew sees no lag. The rest, which
    is the innovation r, passes through a first-order lag:

        f ← f + g (r - f)          rate = ω - (1/g - 1) J⁻¹ f
    """

    def __init__(self, parameters: FlightParameters) -> None:
        self._p, self.is_on = parameters, parameters.navigation.rate_filter_gain < 1

    @subroutine("rate", "next_filtered")
    def update(
        self, omega: Array, innovation: Array, inverse_inertia: Array, filtered: Array
    ) -> tuple[Array, Array]:
        """The filtered rate [rad/s] and the next f, given r and the last f [N·m·s]."""
        gain = self._p.navigation.rate_filter_gain
        filtered = blend(gain, filtered, innovation)
        return omega - (1 / gain - 1) * apply(inverse_inertia, filtered), filtered
