"""The inertia tensor, the delay and the torque's misalignment, by recursive least squares."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from flight_software.maths.arrays import (
    Array,
    Floats,
    apply,
    blend,
    diagonal,
    dot,
    greater,
    join,
    largest,
    like,
    namespace,
    norm,
    transform,
    within,
)
from flight_software.maths.layout import Layout
from flight_software.maths.subroutines import subroutine
from flight_software.navigation.momentum import Balance
from flight_software.parameters import Body, FlightParameters

_SIGNAL_TO_NOISE = 20.0
"""A body that gains less rate than this many gyro deviations in a period is averaged for longer."""
_MODEL_ERROR = 0.01
"""Friction and all else that the balance leaves out, as a fraction of the torque limit."""
MODAL_ERROR = 0.002
"""The same where modes are fitted and the gyro is sound, so that weak modes count."""
_STEP_ERROR = 0.25
"""The fraction of a step in torque that is added to that error while the gyro is faulty."""
_MODAL_AVERAGING = 0.5
"""The least averaging there. Modes are slow, while the noise of a rate's change is mostly fast."""
_LEAST_EXCITATION = 0.03
"""The fraction of the torque limit under which nothing is learned, lest a long hold drift."""
_NOISE_EXCITATION = 4.0
"""The same threshold in standard deviations of the balance's noise."""
_OUTLIER = 4.0
"""An innovation past this many standard deviations has its variance raised until it is not."""
_FORGETTING = 1e-4
"""The fraction of the prior variance that an excited period gives back, so a bad fit can heal."""
_MOST_MISALIGNMENT = 0.7
"""The largest misalignment that is believed about each axis, as the fit is linear in it [rad]."""
_MOST_CORRELATION = 0.8
"""Products of inertia within this fraction of the moments keep the tensor positive definite."""
_LEAST_MOMENT_DEVIATION, _LEAST_PRODUCT_DEVIATION = 0.03, 0.02
"""Prior deviations as fractions of a moment, since no drawing is exact."""
_LEAST_DELAY_DEVIATION = 0.2
"""The least prior deviation of the delay, in periods."""
_LEAST_BELIEVED = 0.5
"""A fitted moment is at least this fraction of its lower bound, so a bad fit leaves some gain."""
_MOST_BELIEVED = 4.0
"""A fitted moment is at most this many times its prior, which bounds the gain of a bad fit."""
_LEAST_HUB_FRACTION = 0.01
"""The least lower bound on a moment, as a fraction of its prior, where modes take nearly all."""
_DELAY_COVERED = 0.999
"""The fraction of the stored commands' span that a delay may take. At 1 its derivative is 0."""
_CROSS_MATRIX = np.cross(np.eye(3)[:, None], np.eye(3)[None]).transpose(0, 2, 1).reshape(3, 9)
"""A vector v times this is the matrix of v × (...), row by row."""


class InertiaState(NamedTuple):
    """The least-squares fit. Each unknown is in units of its prior deviation, so zeros start it."""

    unknowns: Array
    """θ: three moments, three products, the delay, any misalignment and any modes' unknowns."""
    covariance_reduction: Array
    """The prior covariance of θ less the present one, P, row by row."""
    averages: Array
    """For a slow body with a noisy gyro: the low-passed regressors and impulses [N·m·s]."""


class InertiaFit(NamedTuple):
    """What the fit says of the spacecraft."""

    inertia: Array
    """The hub's inertia tensor, row by row [kg·m²]."""
    effectiveness_bound: Array
    """How many times more rate a torque may give than that inertia says, from 1 up."""
    inertia_margin: Array
    """How many times more torque a stop may take than that inertia says, from 1 up."""
    delay: Array
    """The time from a measurement to the torque that answers it [s]."""
    misalignment: Array
    """The rotation vector from a commanded torque to the one that acts [rad]."""


def _prior_deviations(body: Body) -> Floats:
    """Six tensors, row by row: one standard deviation of each moment and each product."""
    axes, low, high = body.principal_axes, body.least_moments, body.greatest_moments
    moments = (low + high) / 2
    spreads = np.hypot((high - low) / np.sqrt(12), _LEAST_MOMENT_DEVIATION * moments)
    ways = [spread * np.outer(axis, axis) for spread, axis in zip(spreads, axes.T, strict=True)]
    for i, j in itertools.combinations(range(3), 2):
        least = _LEAST_PRODUCT_DEVIATION * min(low[[i, j]])
        spread = np.hypot(body.axes_deviation * (moments[i] - moments[j]), least)
        ways.append(spread * (np.outer(axes[:, i], axes[:, j]) + np.outer(axes[:, j], axes[:, i])))
    return np.reshape(ways, (6, 9))


class InertiaEstimator:
    """Recursive least squares on the momentum balance, J ωₖ - C J ωₖ₋₁ = known impulses.

    That is linear in the tensor's six values, and in the delay while it stays within one period.
    Each body axis gives one equation y = aᵀθ with variance R, and is weighted by its excitation w:

        k = w / max(aᵀPa + R, (y - aᵀθ)²/16)
        θ ← θ + k (y - aᵀθ) Pa          P ← P - k Pa aᵀP

    Where modes are fitted, θ goes on with each one's stiffness and then each one's coupling.
    """

    def __init__(self, parameters: FlightParameters) -> None:
        self._p, body, assumed = parameters, parameters.body, parameters.navigation
        axes, period = body.principal_axes, parameters.period
        self._prior = body.hub_inertia.ravel()
        """The hub's inertia before any fit, row by row [kg·m²]."""
        self._deviations = _prior_deviations(body)
        """From the first six unknowns to the change in that tensor [kg·m²]."""
        self._to_unknowns = np.linalg.pinv(self._deviations).astype(float)
        """From a change in the tensor back to those unknowns [1/(kg·m²)]."""
        self._regressors = self._deviations.reshape(6, 3, 3).transpose(2, 1, 0).reshape(3, 18)
        """From a rate to the derivative of J ω by those unknowns [kg·m²]."""
        # A mode that is coupled more strongly than stated takes its inertia from the hub.
        modes = assumed.observed_modes
        taken = ((1 + assumed.modal_coupling_spread) ** 2 - 1) * modes.inertia.reshape(3, 3)
        lightest = body.least_hub_inertia - np.diag(taken)
        lightest = np.maximum(lightest, _LEAST_HUB_FRACTION * np.diag(body.hub_inertia))
        self._least_moments = _LEAST_BELIEVED * (
            lightest if taken.any() else body.least_hub_inertia
        )
        """The least moment about each body axis that is believed [kg·m²]."""
        self._greatest_moments = _MOST_BELIEVED * np.diag(body.hub_inertia)
        """The greatest moment about each body axis that is believed [kg·m²]."""

        mean = np.einsum("ia,ij,ja->a", axes, body.hub_inertia, axes)
        half_range = (body.greatest_moments - body.least_moments) / 2
        half_range = np.hypot(half_range, np.einsum("ia,ij,ja->a", axes, taken, axes))
        least = np.maximum(mean - half_range, _LEAST_HUB_FRACTION * mean)
        cautious = np.sqrt(mean * least)
        dyads = np.einsum("ia,ja->aij", axes, axes).reshape(3, 9)
        self._caution = (mean - cautious)[:, None] * dyads
        """What is taken off the tensor for each moment that is wholly in doubt [kg·m²]."""
        self._first_bound = float(np.sqrt(mean / least).max())
        """The bound on control effectiveness before any fit."""
        self._first_margin = float(((2 * mean - least) / cautious).max())
        """The inertia margin before any fit."""
        self._delay_deviation = max(assumed.delay_spread / 2, _LEAST_DELAY_DEVIATION * period)
        """The prior standard deviation of the delay [s]."""
        self._longest_delay = _DELAY_COVERED * assumed.pending_commands * period
        """The longest delay that the stored commands cover [s]."""
        signal = parameters.scales.acceleration.min() * period / assumed.gyro_noise
        self._averaging = min(assumed.rate_filter_gain, float(signal) / _SIGNAL_TO_NOISE)
        """The gain of the low-pass filter on the equations; 1 for none."""
        if assumed.fits_modes:
            self._averaging = min(self._averaging, _MODAL_AVERAGING)

        self.rigid_count = 7 + 3 * bool(assumed.misalignment)
        self.count = count = self.rigid_count + 2 * modes.count * assumed.fits_modes
        causes = np.eye(count)
        if assumed.fits_modes:
            dyads = np.einsum("ji,jk->jik", modes.coupling, modes.coupling).reshape(-1, 9)
            causes[-modes.count :, :6] = -assumed.modal_deviations[1] * dyads @ self._to_unknowns
        self._first_covariance = (causes.T @ causes).ravel()
        """The prior covariance of the unknowns, row by row."""
        stride = count + 1
        self._to_variances = np.eye(count**2)[:, : 3 * stride : stride]
        self._to_variances = self._to_variances / self._first_covariance[: 3 * stride : stride]
        self._is_averaged = self._averaging < 1
        self.layout = Layout(
            InertiaState,
            unknowns=count,
            covariance_reduction=count**2,
            averages=3 * (count + 2) * self._is_averaged,
        )

    @subroutine("fit")
    def estimates(self, state: InertiaState) -> InertiaFit:
        """The fitted values, within their bounds. The tensor is always positive definite.

        A moment that is still in doubt is taken light, as too much gain is worse than too little.
        """
        assumed, unknowns, xp = self._p.navigation, state.unknowns, namespace(state.unknowns)
        variances = within(1 - transform(state.covariance_reduction, self._to_variances), 0.0, 1.0)
        fitted = transform(unknowns[:, :6], self._deviations) + like(self._prior, unknowns)
        fitted = fitted - transform(variances, self._caution)
        moments = within(diagonal(fitted), self._least_moments, self._greatest_moments)
        roots = xp.sqrt(moments)
        sizes = xp.reshape(roots[:, :, None] * roots[:, None, :], (-1, 9))
        products = fitted * like(1 - np.eye(3).ravel(), unknowns)
        excess = norm(products / sizes) / (math.sqrt(2) * _MOST_CORRELATION)
        variance = largest(variances)
        delay = assumed.delay + self._delay_deviation * unknowns[:, 6:7]
        turn = unknowns[:, 7 : self.rigid_count]
        if assumed.misalignment:
            turn = within(assumed.misalignment * turn, -_MOST_MISALIGNMENT, _MOST_MISALIGNMENT)
        return InertiaFit(
            inertia=transform(moments, np.eye(9)[::4]) + products / greater(excess, 1.0),
            effectiveness_bound=1 + xp.sqrt(variance + 1e-12) * (self._first_bound - 1),
            inertia_margin=1 + variance * (self._first_margin - 1),
            delay=within(delay, 0.0, self._longest_delay),
            misalignment=turn,
        )

    @subroutine("excitation", "next")
    def update(
        self,
        balance: Balance,
        omega: Array,
        innovation: Array,
        driven: Array,
        by_delay: Array,
        is_sound: Array,
        fit: InertiaFit,
        state: InertiaState,
    ) -> tuple[Array, InertiaState]:
        """How hard the body was driven, from 0 to 1, and the next state.

        `innovation` is the change in the hub's momentum that `fit` does not explain, `driven` the
        actuators' impulse [N·m·s], and `by_delay` the derivative of that by the delay [N·m].
        """
        rows = self.regression(balance, omega, driven, by_delay)
        targets = apply(rows, self.in_use(fit)) - innovation
        excitation, state = self.learn(
            rows, targets, balance.expected, balance.momentum, 1.0, is_sound, fit, state
        )
        return excitation, self.forget(excitation, state)

    def forget(self, excitation: Array, state: InertiaState) -> InertiaState:
        """The state with a little of the prior variance given back, so that a bad fit can heal."""
        kept = 1 - _FORGETTING * self._averaging * excitation
        return state._replace(covariance_reduction=state.covariance_reduction * kept)

    @subroutine("excitation", "next")
    def learn(
        self,
        rows: Array,
        targets: Array,
        signal: Array,
        momentum: Array,
        trust: Array,
        is_sound: Array,
        fit: InertiaFit,
        state: InertiaState,
    ) -> tuple[Array, InertiaState]:
        """The largest weight w and the next state, given each axis's a and y [N·m·s].

        An axis counts as far as its `signal`, an impulse [N·m·s], stands above the noise.
        `trust` is the fraction of the rate that is the gyro's.
        """
        p, xp, count = self._p, namespace(rows), self.count
        equations = is_sound * join(rows, targets, signal)
        averages = state.averages
        if self._is_averaged:
            averages = equations = blend(self._averaging, averages, equations)
        rows, targets, signal = equations[:, :-6], equations[:, -6:-3], equations[:, -3:]

        noise = self._averaging * self.noise(momentum, fit)
        full = like(p.scales.torque, rows) * p.period
        least = greater(_NOISE_EXCITATION * noise, _LEAST_EXCITATION * full)
        weights = is_sound * within(xp.abs(signal) / least - 1, 0.0, 1.0)
        if p.navigation.fits_modes:
            # A rate from two attitudes spreads a step's error over two periods, unlike the rows.
            by_delay = xp.reshape(rows, (-1, 3, count))[:, :, 6] / self._delay_deviation
            inferred = _MODEL_ERROR * full + _STEP_ERROR * p.period * xp.abs(by_delay)
            noise = noise + blend(trust, inferred, MODAL_ERROR * full)
        else:
            noise = noise + _MODEL_ERROR * full
        variances = noise * noise / self._averaging

        unknowns, prior = state.unknowns, like(self._first_covariance, rows)
        covariance = prior - state.covariance_reduction
        for axis in range(3):
            row, own = rows[:, count * axis : count * (axis + 1)], slice(axis, axis + 1)
            unknowns, covariance = self._scalar_update(
                row, targets[:, own], variances[:, own], weights[:, own], unknowns, covariance
            )
        return largest(weights), InertiaState(unknowns, prior - covariance, averages)

    def noise(self, momentum: Array, fit: InertiaFit) -> Array:
        """The deviation that the sensors' noise gives the innovation [N·m·s]."""
        assumed = self._p.navigation
        noise = diagonal(fit.inertia) * assumed.gyro_noise + norm(momentum) * assumed.attitude_noise
        return math.sqrt(2) * noise

    @subroutine("rows")
    def regression(self, balance: Balance, omega: Array, driven: Array, by_delay: Array) -> Array:
        """The regressors a of the three axes, side by side [N·m·s]."""
        xp, misalignment = namespace(omega), self._p.navigation.misalignment
        before = xp.reshape(transform(balance.last_rate, self._regressors), (-1, 3, 6))
        now = xp.reshape(transform(omega, self._regressors), (-1, 3, 6))
        by_inertia = now - xp.reshape(balance.dcm, (-1, 3, 3)) @ before
        rows = join(by_inertia, -self._delay_deviation * by_delay[:, :, None])
        if misalignment:
            by_turn = transform(misalignment * driven, _CROSS_MATRIX)
            rows = join(rows, xp.reshape(by_turn, (-1, 3, 3)))
        return xp.reshape(rows, (-1, 3 * self.rigid_count))

    def in_use(self, fit: InertiaFit) -> Array:
        """The unknowns that give the values in use, which may be clipped ones."""
        assumed = self._p.navigation
        tensor = transform(fit.inertia - like(self._prior, fit.inertia), self._to_unknowns)
        in_use = join(tensor, (fit.delay - assumed.delay) / self._delay_deviation)
        if assumed.misalignment:
            in_use = join(in_use, fit.misalignment / assumed.misalignment)
        return in_use

    @subroutine("next_unknowns", "next_covariance")
    def _scalar_update(
        self,
        row: Array,
        target: Array,
        variance: Array,
        weight: Array,
        unknowns: Array,
        covariance: Array,
    ) -> tuple[Array, Array]:
        """θ and P after one equation, given its a, y, R and w."""
        xp = namespace(row)
        direction, error = apply(covariance, row), target - dot(row, unknowns)
        spread = xp.abs(dot(row, direction)) + variance
        gain = weight / greater(spread, error * error / (_OUTLIER * _OUTLIER))
        root = direction * xp.sqrt(gain)
        reduction = xp.reshape(root[:, :, None] * root[:, None, :], (-1, self.count**2))
        return unknowns + gain * error * direction, covariance - reduction
