"""MRP feedback computed by Basilisk's own flight-software modules."""

import numpy as np
from Basilisk.architecture import messaging
from Basilisk.fswAlgorithms import attTrackingError, mrpFeedback

from bsk_envs import attitude
from bsk_envs.arrays import Floats
from bsk_envs.dynamics.basilisk_modules import wheel_factory
from bsk_envs.measurement import Measurement
from bsk_envs.scenario.model import Scenario

_CONJUGATE = np.array([1.0, -1, -1, -1])


class BasiliskMrp:
    """attTrackingError feeding mrpFeedback; the back end's rwMotorTorque spreads the result.

    With the integral off the modules hold no state, so one pair serves a whole batch.
    """

    state_size = 0

    def __init__(self, scenario: Scenario, K: float, P: float) -> None:
        craft = scenario.spacecraft
        self._navigation = messaging.NavAttMsg(), messaging.NavAttMsgPayload()
        self._reference = messaging.AttRefMsg(), messaging.AttRefMsgPayload()
        self._speeds = messaging.RWSpeedMsg(), messaging.RWSpeedMsgPayload()
        # mrpFeedback adds the wheels' spin inertia itself.
        inertia = craft.inertia_matrix - craft.wheel_axes.T @ craft.wheel_momenta
        self._vehicle = messaging.VehicleConfigMsg().write(
            messaging.VehicleConfigMsgPayload(ISCPntB_B=inertia.ravel().tolist())
        )
        self._error = attTrackingError.attTrackingError()
        self._error.attNavInMsg.subscribeTo(self._navigation[0])
        self._error.attRefInMsg.subscribeTo(self._reference[0])
        self._feedback = feedback = mrpFeedback.mrpFeedback()
        feedback.K, feedback.P, feedback.Ki = K, P, -1.0
        feedback.guidInMsg.subscribeTo(self._error.attGuidOutMsg)
        feedback.vehConfigInMsg.subscribeTo(self._vehicle)
        if craft.wheels:
            self._wheels = wheel_factory(craft).getConfigMessage()
            feedback.rwParamsInMsg.subscribeTo(self._wheels)
            feedback.rwSpeedsInMsg.subscribeTo(self._speeds[0])
        for module in (self._error, feedback):
            module.SelfInit()
            module.Reset(0)
        self._torque = messaging.CmdTorqueBodyMsgReader()
        self._torque.subscribeTo(feedback.cmdTorqueOutMsg)

    def __call__(self, m: Measurement, state: Floats) -> tuple[Floats, Floats]:
        q_NR = m.q_RN * _CONJUGATE
        columns = (
            attitude.to_mrp(m.q_BN),
            m.omega_BN_B,
            attitude.to_mrp(m.q_RN),
            attitude.to_body(q_NR, m.omega_RN_R),
            attitude.to_body(q_NR, m.domega_RN_R),
            m.wheel_speeds,
        )
        rows = zip(*(column.tolist() for column in columns), strict=True)
        return np.array([self._update(row) for row in rows]), state

    def _update(self, row: tuple[list[float], ...]) -> list[float]:
        navigation, reference, speeds = self._navigation[1], self._reference[1], self._speeds[1]
        navigation.sigma_BN, navigation.omega_BN_B = row[:2]
        reference.sigma_RN, reference.omega_RN_N, reference.domega_RN_N = row[2:5]
        speeds.wheelSpeeds = row[5] or [0.0]
        for message, payload in (self._navigation, self._reference, self._speeds):
            message.write(payload)
        self._error.UpdateState(0)
        self._feedback.UpdateState(0)
        return self._torque().torqueRequestBody
