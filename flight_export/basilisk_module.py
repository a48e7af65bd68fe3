"""An exported policy as a Basilisk flight-software module, to stand where mrpFeedback stood."""

import json
import os
from collections import deque
from typing import Any

import numpy as np
from Basilisk.architecture import messaging, sysModel

from flight_export.runtime import OnnxPolicy, PolicyError
from flight_software.maths import attitude
from flight_software.maths.arrays import Floats

_SLACK = 1e-3
"""Of a period: far more than whole nanoseconds lose, and far less than a policy would notice."""


def _stated(cone: dict[str, Any]) -> list[float]:
    """A fixed direction or zeros, and the widest half angle."""
    direction = [0.0] * 3 if isinstance(cone["direction"], str) else cone["direction"]
    return [*direction, np.max(cone["half_angle"])]


class OnnxAttitudeControl(sysModel.SysModel):
    """Reads navigation, reference and wheel-speed messages, and writes a body torque.

    Its task may run at the policy's control period or at a whole fraction of it; the torque is held
    in between. It takes the reference itself, so it needs no attTrackingError before it. After
    `disableTask` and `enableTask` it starts afresh, since what it remembers is stale by then.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        super().__init__()
        self.ModelTag = "onnxAttitudeControl"
        self.policy = OnnxPolicy(path)
        """After a step, `policy.status` holds the safety monitor's status, and with wheel fault
        detection `policy.wheel_health` has a 0 for a dead wheel."""
        if "modal_state" in self.policy.inputs:
            raise PolicyError(f"{path}: it measures modes, which no standard message carries.")
        cones = json.loads(self.policy.metadata.get("scenario_json", "{}")).get("keep_out", [])
        self.keep_out = np.array([_stated(cone) for cone in cones]).reshape(-1, 4)
        """A row for each cone: its inertial direction and half angle [rad]. They begin as the
        scenario's and may be changed at any time. The Sun's comes from `vehSunPntBdy`."""
        self._is_sun = np.array([cone["direction"] == "sun" for cone in cones], bool)
        self.attNavInMsg = messaging.NavAttMsgReader()
        self.attRefInMsg = messaging.AttRefMsgReader()
        self.rwSpeedsInMsg = messaging.RWSpeedMsgReader()
        self.tamSensorBodyInMsg = messaging.TAMSensorBodyMsgReader()
        self.cmdTorqueOutMsg = messaging.CmdTorqueBodyMsg()
        self.rwMotorTorqueOutMsg = messaging.ArrayMotorTorqueMsg()
        """With a policy that detects wheel faults: the motors' torques, as rwMotorTorque's."""
        self.mtbCmdOutMsg = messaging.MTBCmdMsg()
        """With a policy that dumps momentum: the dipoles of three bars on the body axes."""
        self.tracker_valid = True
        """With a policy that has an attitude filter: set it to False through an outage."""
        self._period = round(self.policy.control_period * 1e9)
        self._next_step: int | None = None
        self._calls: deque[int] = deque(maxlen=3)

    def Reset(self, CurrentSimNanos: int) -> None:
        """Check the connections, forget the past and command no torque."""
        needed = ["attNavInMsg", "attRefInMsg"]
        needed += ["rwSpeedsInMsg"] if "wheel_speeds" in self.policy.inputs else []
        needed += ["tamSensorBodyInMsg"] if "magnetic_field" in self.policy.inputs else []
        for name in needed:
            if not getattr(self, name).isLinked():
                raise PolicyError(f"{self.ModelTag}.{name} is not connected; subscribe it.")
        self.policy.reset()
        self._next_step = None
        self._calls.clear()
        self.mtbCmdOutMsg.write(messaging.MTBCmdMsgPayload(), CurrentSimNanos, self.moduleID)
        idle = messaging.ArrayMotorTorqueMsgPayload()
        self.rwMotorTorqueOutMsg.write(idle, CurrentSimNanos, self.moduleID)
        self.cmdTorqueOutMsg.write(
            messaging.CmdTorqueBodyMsgPayload(), CurrentSimNanos, self.moduleID
        )

    def UpdateState(self, CurrentSimNanos: int) -> None:
        """Step the policy if a control period has passed."""
        self._calls.append(CurrentSimNanos)
        lateness = 0 if self._next_step is None else CurrentSimNanos - self._next_step
        if lateness < -_SLACK * self._period:
            return
        if lateness > _SLACK * self._period:
            self._require_pause()
            self.policy.reset()
        if not (self.attNavInMsg.isWritten() and self.attRefInMsg.isWritten()):
            return
        self._next_step = CurrentSimNanos + self._period
        navigation, reference = self.attNavInMsg(), self.attRefInMsg()
        q_BN, q_RN = attitude.from_mrp(np.array([navigation.sigma_BN, reference.sigma_RN]))
        wheels = self.policy.inputs.get("wheel_speeds", 0)
        dumps = "magnetic_field" in self.policy.inputs
        torque = self.policy.step(
            q_BN=q_BN,
            omega_BN_B=navigation.omega_BN_B,
            q_RN=q_RN,
            omega_RN_R=attitude.to_body(q_RN, np.array(reference.omega_RN_N)),
            wheel_speeds=self.rwSpeedsInMsg().wheelSpeeds[:wheels] if wheels else (),
            keep_out=self._cones(q_BN, np.array(navigation.vehSunPntBdy)),
            tracker_valid=float(self.tracker_valid),
            magnetic_field=self.tamSensorBodyInMsg().tam_B if dumps else (),
        )
        if self.policy.dipole is not None:
            command = messaging.MTBCmdMsgPayload(mtbDipoleCmds=self.policy.dipole.tolist())
            self.mtbCmdOutMsg.write(command, CurrentSimNanos, self.moduleID)
        if self.policy.wheel_torques is not None:
            motors = messaging.ArrayMotorTorqueMsgPayload()
            motors.motorTorque = self.policy.wheel_torques.tolist()
            self.rwMotorTorqueOutMsg.write(motors, CurrentSimNanos, self.moduleID)
        payload = messaging.CmdTorqueBodyMsgPayload(torqueRequestBody=torque.tolist())
        self.cmdTorqueOutMsg.write(payload, CurrentSimNanos, self.moduleID)

    def _cones(self, q_BN: Floats, sun_B: Floats) -> Floats:
        if sun_B.any():
            self.keep_out[self._is_sun, :3] = attitude.to_body(q_BN * (1, -1, -1, -1), sun_B)
        for index, (*direction, half_angle) in enumerate(self.keep_out):
            if half_angle > 0 and not any(direction):
                sun = ", or give the navigation message the Sun's" * bool(self._is_sun[index])
                raise PolicyError(f"{self.ModelTag}.keep_out[{index}]: set its direction{sun}.")
        return np.ravel(self.keep_out)

    def _require_pause(self) -> None:
        """A step is late. Refuse that if it comes of the task's own pace, and not of a pause."""
        *earlier, last = np.diff(self._calls) / self._period
        is_pace = abs(last - earlier[0]) < _SLACK if earlier else abs(last - round(last)) > _SLACK
        if is_pace:
            raise PolicyError(
                f"{self.ModelTag}: the policy was made for a control period of "
                f"{self.policy.control_period:g} s. Run its task at that or a whole fraction of it."
            )
