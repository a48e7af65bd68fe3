"""Flexible modes whose frequencies and couplings are fitted in flight, along with the inertia."""

from typing import NamedTuple

import numpy as np

from flight_software.maths.arrays import (
    Array,
    apply,
    below,
    blend,
    detached,
    greater,
    join,
    largest,
    like,
    namespace,
    norm,
    transform,
    within,
)
from flight_software.maths.layout import Layout, map_record
from flight_software.maths.subroutines import subroutine
from flight_software.navigation.fitted_modes import FittedModalModel
from flight_software.navigation.inertia import (
    MODAL_ERROR,
    InertiaEstimator,
    InertiaFit,
    InertiaState,
)
from flight_software.navigation.modes import ModalForecast, ModalForecaster
from flight_software.navigation.momentum import Balance
from flight_software.parameters import FlightParameters

_MOST_DEVIATIONS = 2.5
"""A fitted stiffness or coupling stays within this many prior deviations of the stated one."""
_LEAST_FACTOR = 0.1
"""Nor is it under this fraction of the stated one, however wide the prior."""
_BANDWIDTH = 3.5
"""The observer's greatest, in lowest modal frequencies. A quicker one tells modes apart less."""
_NOISE_DRIVE = 1.5
"""A net impulse under this many deviations of the balance's noise shows nothing of the inertia."""
_LEAST_DRIVE, _MOST_DRIVE = 0.003, 0.15
"""Bounds on that impulse, as fractions of a period at the torque limit."""
_HARD_DRIVE = 0.03
"""The least such fraction from which the body counts as excited, as in a slew."""
_MISFIT = 3.0
"""An innovation that the fit leaves past this many deviations shows that the fit is wrong."""
_HEALING = 200.0
"""How many times faster than in a slew the fit forgets at twice that misfit."""
_MODAL_SIGNAL = 10.0
"""The modes' impulse is estimated and smooth, so it counts at a tenth of the hub's."""
_HOLD_BANDWIDTH = 1.0
"""The observer's greatest bandwidth over the hold's, since cancelling adds it to the loop's."""
_SHARE_POWER = 0.25
"""A mode's share of the bandwidth is this power of its strength, so that weak ones are followed."""


class Sensitivity(NamedTuple):
    """How the observer depends on the fit's unknowns θ."""

    modes: Array
    """V: the derivative of each η and then each ψ by θ, row by row."""
    filtered: Array
    """With a rate filter: A and r, passed through it [N·m·s]."""


class AdaptiveModalObserver(ModalForecaster):
    """The recursive prediction-error method, around a modal observer of fixed gain G.

    The modes' state x depends on every unknown θ of the inertia's fit, which here include each
    mode's stiffness and coupling. With the sensitivity V = ∂x/∂θ, the innovation r has the
    derivative A = ∂r/∂θ + (∂r/∂x) V, the regressor of the least squares. For their step Δθ:

        x ← x + V Δθ + G (r + A Δθ)          V ← V + G A

    G corrects each η along its own coupling, so the energy of the estimate's error can only fall,
    whatever the frequencies are.
    """

    model: FittedModalModel

    def __init__(self, parameters: FlightParameters, estimator: InertiaEstimator) -> None:
        super().__init__(parameters, FittedModalModel(parameters))
        assumed, modes = parameters.navigation, parameters.navigation.observed_modes
        self._estimator, count = estimator, modes.count
        self._is_filtered = assumed.rate_filter_gain < 1
        self.layout = Layout(
            Sensitivity,
            modes=2 * count * estimator.count,
            filtered=3 * (estimator.count + 1) * self._is_filtered,
        )
        self._deviations = np.repeat(assumed.modal_deviations, count)
        """The prior deviations of each k, and then of each c."""
        self._most = _MOST_DEVIATIONS * self._deviations
        """The most that each k - 1 and c - 1 is believed to be."""
        self._least = np.maximum(-self._most, _LEAST_FACTOR - 1)
        """The least that each is believed to be."""
        places = np.eye(estimator.count)[estimator.rigid_count :] * self._deviations[:, None]
        self._stiffness_places = places[:count] * modes.stiffness[:, None]
        """The derivative of each mode's stiffness by the unknowns [1/s²]."""
        self._coupling_places = places[count:]
        """The derivative of each mode's c by the unknowns."""
        reach = np.linalg.solve(parameters.body.hub_inertia, modes.coupling.T)
        pull = np.linalg.svd(reach * np.linalg.norm(modes.coupling, axis=1))[0][:, 0]
        self._unit_pull = parameters.body.hub_inertia @ pull
        """The torque for a unit acceleration of the stated hub, where the modes move it most."""
        self._gain = _observer_gain(parameters)
        """G: from an innovation to the correction of each η [s/(√kg·m)]."""
        self._gain_rows = self._gain.T
        """The same, with a row for each mode."""
        frequency, gain = np.sqrt(modes.stiffness), assumed.rate_filter_gain
        angle = frequency * parameters.period
        lag = angle / 2 + np.angle(1 - (1 - gain) * np.exp(-1j * angle))
        self._phase = np.concatenate([np.cos(lag), -frequency * np.sin(lag)])
        """Carries a correction of η on to η and ψ, by the phase that the innovation lags."""

    @subroutine("excitation", "fitted", "modes", "next_sensitivity")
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
        last_modes: Array,
        last: Sensitivity,
        trust: Array,
        started: Array,
        has_two_samples: Array,
    ) -> tuple[Array, InertiaState, Array, Sensitivity]:
        """What `InertiaEstimator.update` gives for its arguments, then the modes' state and V."""
        xp, model, estimator = namespace(omega), self.model, self._estimator
        count, rigid = model.count, estimator.rigid_count
        advanced, balance = balance.modes, map_record(detached, balance)
        last_modes, is_sound = detached(last_modes), detached(is_sound)
        is_driven, excitation = self._drive(balance, fit)
        excitation = is_sound * excitation
        direct = detached(estimator.regression(balance, omega, driven, by_delay))
        # The fit in use is cautious and bounded, so the innovation is first taken to the unknowns.
        unknowns = state.unknowns
        innovation = detached(innovation) + apply(
            direct, unknowns[:, :rigid] - estimator.in_use(fit)
        )
        by_modes, sensitivity = self._propagate(
            detached(last.modes), last_modes, balance, detached(omega), detached(has_two_samples)
        )
        by_modes = xp.reshape(by_modes, (-1, 3, estimator.count))
        direct = xp.reshape(is_driven * direct, (-1, 3, rigid))
        rows = join(by_modes[:, :, :rigid] + direct, by_modes[:, :, rigid:])
        flat_rows = xp.reshape(rows, (-1, 3 * estimator.count))

        swing = _MODAL_SIGNAL * (model.momentum(balance.modes) - model.momentum(last_modes))
        signal = blend(below(xp.abs(balance.expected), xp.abs(swing)), balance.expected, swing)
        targets = apply(flat_rows, unknowns) - innovation
        _, fitted = estimator.learn(
            flat_rows, targets, signal, balance.momentum, detached(trust), is_sound, fit, state
        )
        deviations = like(self._deviations, omega)
        factors = within(fitted.unknowns[:, rigid:] * deviations, self._least, self._most)
        fitted = fitted._replace(unknowns=join(fitted.unknowns[:, :rigid], factors / deviations))

        step = fitted.unknowns - unknowns
        left = is_sound * join(flat_rows, innovation + apply(flat_rows, step))
        doubt = self._doubt(left[:, -3:], balance.momentum, fit)
        fitted = estimator.forget(excitation + _HEALING * doubt, fitted)
        change, following = self._correct(left, step, sensitivity, detached(last.filtered))
        modes = join(advanced[:, : 2 * count] + detached(change), detached(factors))
        return excitation, fitted, blend(started, model.at_rest(omega), modes), following

    @subroutine("change", "next")
    def _correct(
        self, left: Array, step: Array, sensitivity: Array, filtered: Array
    ) -> tuple[Array, Sensitivity]:
        """The change in η and ψ and the next V, given A beside r + A Δθ [N·m·s], Δθ and V."""
        xp, count, width = namespace(left), self.model.count, self._estimator.count
        if self._is_filtered:
            filtered = join(filtered[:, :-3], filtered[:, -3:] + apply(filtered[:, :-3], step))
            left = filtered = blend(self._p.navigation.rate_filter_gain, filtered, left)
        corrected, phase = transform(left[:, -3:], self._gain), like(self._phase, left)
        change = apply(sensitivity, step) + phase * join(corrected, corrected)
        rows = like(self._gain_rows, left) @ xp.reshape(left[:, :-3], (-1, 3, width))
        rows = xp.reshape(rows, (-1, count * width))
        rows = phase[:, None] * xp.reshape(join(rows, rows), (-1, 2 * count, width))
        sensitivity = sensitivity + xp.reshape(rows, (-1, 2 * count * width))
        return change, Sensitivity(sensitivity, filtered)

    @subroutine("rescaled")
    def rescaled(self, forecast: ModalForecast, inverse_inertia: Array) -> ModalForecast:
        """The forecast with the acceleration of the fitted hub, which may be far lighter."""
        pull = forecast.acceleration * like(self._unit_pull, inverse_inertia)
        return forecast._replace(acceleration=norm(apply(inverse_inertia, pull)))

    @subroutine("is_driven", "excitation")
    def _drive(self, balance: Balance, fit: InertiaFit) -> tuple[Array, Array]:
        """Whether the hub was driven, and how hard, from 0 to 1.

        The rate of a hub that is held still is noise, and a fit to that would shrink the inertia.
        """
        xp, full = namespace(fit.inertia), like(self._p.scales.torque, fit.inertia) * self._p.period
        noise = self._estimator.noise(balance.momentum, fit)
        least = within(_NOISE_DRIVE * noise, _LEAST_DRIVE * full, _MOST_DRIVE * full)
        drive = greater(xp.abs(balance.expected), xp.abs(balance.gyroscopic_impulse))
        hard = largest(drive / greater(least, _HARD_DRIVE * full))
        return below(-largest(drive / least), -1.0), within(hard - 1, 0.0, 1.0)

    @subroutine("doubt")
    def _doubt(self, misfit: Array, momentum: Array, fit: InertiaFit) -> Array:
        """How far the innovation that is left [N·m·s] is past the noise, from 0 to 1."""
        full = like(self._p.scales.torque, misfit) * self._p.period
        deviation = self._estimator.noise(momentum, fit) + MODAL_ERROR * full
        return within(largest(namespace(misfit).abs(misfit) / deviation) / _MISFIT - 1, 0.0, 1.0)

    @subroutine("rows", "advanced")
    def _propagate(
        self,
        sensitivity: Array,
        last_modes: Array,
        balance: Balance,
        omega: Array,
        has_two_samples: Array,
    ) -> tuple[Array, Array]:
        """(∂r/∂x) V for the three axes [N·m·s], and V at the period's end."""
        xp, model, period = namespace(sensitivity), self.model, self._p.period
        count, width = model.count, self._estimator.count
        by_stiffness = like(self._stiffness_places, sensitivity)
        by_coupling = like(self._coupling_places, sensitivity)
        a11, a12, a21, a22 = (each[:, :, None] for each in model.transition(last_modes))
        last = xp.reshape(sensitivity, (-1, 2 * count, width))
        # The modes begin unbent, so their first ψ is c δω.
        first = (1 - has_two_samples) * transform(balance.last_rate, model.participation)
        of_eta, of_psi = last[:, :count], last[:, count:] + first[:, :, None] * by_coupling
        carried = transform((balance.last_rate + omega) / 2, model.participation)
        carried = carried[:, :, None] * by_coupling
        bent = (last_modes[:, :count] + balance.modes[:, :count]) * (period / 2)
        pulled, of_rate = bent[:, :, None] * by_stiffness, of_psi - carried
        next_eta = a11 * of_eta + a12 * of_rate - period / 2 * pulled
        next_psi = a21 * of_eta + a22 * of_rate + carried - pulled
        coupling = like(model.participation, sensitivity)
        turned = xp.reshape(balance.dcm, (-1, 3, 3)) @ coupling
        rows = coupling @ next_psi - turned @ of_psi
        advanced = join(*(xp.reshape(each, (-1, count * width)) for each in (next_eta, next_psi)))
        return xp.reshape(rows, (-1, 3 * width)), advanced


def _observer_gain(parameters: FlightParameters) -> Array:
    """G, such that each mode's share of the bandwidth grows with its pull on the hub."""
    modes, hub = parameters.navigation.observed_modes, parameters.body.hub_inertia
    reach = np.linalg.solve(hub, modes.coupling.T)
    strengths = modes.stiffness * (reach * reach).sum(axis=0)
    gains = (strengths + 1e-6 * strengths.max() + 1e-60) ** (_SHARE_POWER - 1)
    fastest = np.linalg.eigvalsh(reach * gains * modes.stiffness @ reach.T)[-1] + 1e-60
    rate = _HOLD_BANDWIDTH / parameters.control.hold_time_constant
    rate = min(rate, _BANDWIDTH * np.sqrt(modes.stiffness.min()))
    return np.linalg.solve(hub, reach * gains) * rate / fastest
