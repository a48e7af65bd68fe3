"""The baseline of the speed figures: a plain Basilisk script, stepped once a control period."""

import time

import numpy as np
from Basilisk.architecture import messaging
from Basilisk.simulation import extForceTorque, reactionWheelStateEffector, spacecraft
from Basilisk.utilities import SimulationBaseClass

from bsk_envs import Scenario
from bsk_envs.dynamics.basilisk_modules import wheel_factory


class BareLoop:
    """Writes a torque, runs one period and reads the state: no observation, reward or reset."""

    def __init__(self, scenario: Scenario) -> None:
        craft = scenario.spacecraft
        self._period = round(scenario.timing.control_period * 1e9)
        self._simulation = simulation = SimulationBaseClass.SimBaseClass()
        task = simulation.CreateNewTask("task", round(scenario.timing.step * 1e9))
        simulation.CreateNewProcess("process").addTask(task)
        self._body = body = spacecraft.Spacecraft()
        body.hub.mHub, body.hub.IHubPntBc_B = craft.mass, craft.inertia_matrix.tolist()
        if craft.wheels:
            self._actuator = reactionWheelStateEffector.ReactionWheelStateEffector()
            self._factory = wheel_factory(craft)
            self._factory.addToSpacecraft("wheels", self._actuator, body)
            self._message = messaging.ArrayMotorTorqueMsg()
            self._payload, self._field = messaging.ArrayMotorTorqueMsgPayload(), "motorTorque"
            self._actuator.rwMotorCmdInMsg.subscribeTo(self._message)
        else:
            self._actuator = extForceTorque.ExtForceTorque()
            body.addDynamicEffector(self._actuator)
            self._message = messaging.CmdTorqueBodyMsg()
            self._payload, self._field = messaging.CmdTorqueBodyMsgPayload(), "torqueRequestBody"
            self._actuator.cmdTorqueInMsg.subscribeTo(self._message)
        for module in (self._actuator, body):
            simulation.AddModelToTask("task", module)
        simulation.InitializeSimulation()
        self._now = 0

    def rate(self, steps: int) -> float:
        """Control steps a second."""
        began = time.perf_counter()
        for torque in np.random.default_rng(0).uniform(-1e-4, 1e-4, (steps, 3)).tolist():
            setattr(self._payload, self._field, torque)
            self._message.write(self._payload)
            self._now += self._period
            self._simulation.ConfigureStopTime(self._now)
            self._simulation.ExecuteSimulation()
            state = self._body.scStateOutMsg.read()
            _ = state.sigma_BN, state.omega_BN_B
        return steps / (time.perf_counter() - began)
