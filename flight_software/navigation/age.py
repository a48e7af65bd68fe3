"""How much older than the gyro's reading an attitude reading is, estimated in flight."""

from typing import NamedTuple

from flight_software.maths.arrays import Array, blend, dot, greater, join, namespace, within
from flight_software.maths.layout import Layout
from flight_software.maths.subroutines import subroutine
from flight_software.parameters import FlightParameters

_BIAS_DEVIATIONS = 10.0
"""The prior deviation of the gyro's bias, in deviations of its noise."""
_BIAS_FORGETTING = 1e-3
"""The fraction of the bias's prior variance that a reading gives back, since a bias wanders."""
_NOISE_EXCITATION = 6.0
"""A change of rate within this many deviations of the gyro's noise says nothing of the age."""
_LINEARISATION_ERROR = 0.15
"""The least deviation of the age that one reading gives, as the fit is linear in it [periods]."""
_MEMORY = 10.0
"""How many readings of that worth the fit remembers, so that it follows an age that changes."""
_OUTLIER = 9.0
"""A squared residual that no age explains raises the variance until it is this many of them."""
_SIGNIFICANT = 2.0
"""An estimate is used from this many of its deviations on, and in full from one more."""


class AgeState(NamedTuple):
    """The age estimator's memory. Variances are in units of the attitude's, times in periods."""

    residuals: Array
    """What the drift filter has left unexplained of y, and then of h [rad]."""
    biases: Array
    """The bias that it has found in y, and then in h [rad per period]."""
    drift_variance: Array
    """The variance of the drift."""
    covariance: Array
    """The covariance of the drift and the bias."""
    bias_reduction: Array
    """The fraction of the bias's prior variance that the readings have taken away."""
    excess: Array
    """The estimated age, less the stated one."""
    information: Array
    """The inverse of that estimate's variance, less the prior's, which is 1."""


class AgeEstimator:
    """A two-stage Kalman filter of the gyro's drift, its bias and the readings' age.

    Between two readings n periods apart, the gyro turns further than the readings do by

        y = h a + n b + noise

    where a is the age, h the change of rate between the readings, and b the bias. A steady
    acceleration therefore looks like a bias. So y and h both pass through one Kalman filter of the
    drift and the bias, and the age is fitted to the two innovations by least squares.
    """

    layout = Layout(AgeState, residuals=6, biases=6, **dict.fromkeys(AgeState._fields[2:], 1))

    def __init__(self, parameters: FlightParameters) -> None:
        assumed = parameters.navigation
        noise = assumed.gyro_noise * parameters.period / assumed.attitude_noise
        self._unit = assumed.attitude_noise
        """The unit of y and h. The state is kept in radians, where rounding stays small [rad]."""
        self._bias_variance = (_BIAS_DEVIATIONS * noise) ** 2
        """The prior variance of the bias, in attitude variances per squared period."""
        self._least_excitation = (_NOISE_EXCITATION * noise) ** 2
        """The squared innovation of h under which nothing is learned, in attitude variances."""

    @subroutine("next")
    def update(
        self, lead: Array, change: Array, steps: Array, drift: Array, is_new: Array, state: AgeState
    ) -> AgeState:
        """The next state, given y less the stated age's part, h, n and the drift's deviation."""
        of_bias = self._bias_variance * (1 - state.bias_reduction)
        covariance = state.covariance + steps * of_bias
        prior = state.drift_variance + steps * (state.covariance + covariance) + drift * drift
        variance = greater(prior, 0.0) + 1
        innovations = join(lead, change) + (state.residuals - steps * state.biases) / self._unit
        bias_gain = is_new * covariance / variance
        reduction = state.bias_reduction + bias_gain * covariance / self._bias_variance

        regressor = innovations[:, 3:]
        error, square = innovations[:, :3] - state.excess * regressor, dot(regressor, regressor)
        along = dot(error, regressor)
        across = dot(error, error) - along * along / (square + self._least_excitation)
        least_noise = _LINEARISATION_ERROR * _LINEARISATION_ERROR * square
        weight = is_new * within(square / self._least_excitation - 1, 0.0, 1.0)
        weight = weight / (greater(variance, across / _OUTLIER) + least_noise)
        information = state.information * (1 - weight * least_noise / _MEMORY) + weight * square
        return AgeState(
            residuals=blend(is_new, state.residuals, self._unit * innovations / variance),
            biases=state.biases + self._unit * bias_gain * innovations,
            drift_variance=blend(is_new, state.drift_variance, 1 - 1 / variance),
            covariance=(1 - is_new) * state.covariance + bias_gain,
            bias_reduction=reduction * (1 - _BIAS_FORGETTING * is_new),
            excess=state.excess + weight * along / (1 + information),
            information=information,
        )

    @subroutine("excess", "deviation")
    def estimates(self, state: AgeState) -> tuple[Array, Array]:
        """As much of the excess age as is significant, and the estimate's deviation [periods]."""
        xp = namespace(state.excess)
        deviation = 1 / xp.sqrt(1 + state.information)
        used = within(xp.abs(state.excess) / deviation - _SIGNIFICANT, 0.0, 1.0)
        return used * state.excess, deviation
