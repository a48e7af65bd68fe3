"""A plain Basilisk script, with an exported policy where attTrackingError and mrpFeedback stood."""

import math

from Basilisk.architecture import messaging
from Basilisk.fswAlgorithms import inertial3D, rwMotorTorque
from Basilisk.simulation import reactionWheelStateEffector, simpleNav, spacecraft
from Basilisk.utilities import RigidBodyKinematics, SimulationBaseClass, macros, simIncludeRW

import slewlab
from flight_export.basilisk_module import OnnxAttitudeControl

simulation = SimulationBaseClass.SimBaseClass()
process = simulation.CreateNewProcess("process")
process.addTask(simulation.CreateNewTask("task", macros.sec2nano(0.1)))

body = spacecraft.Spacecraft()
body.hub.mHub = 4.0
body.hub.IHubPntBc_B = [[0.0427, 0, 0], [0, 0.0427, 0], [0, 0, 0.0068]]
body.hub.sigma_BNInit = [0.3, -0.5, 0.2]
factory = simIncludeRW.rwFactory()
for axis in ([1, 0, 0], [0, 1, 0], [0, 0, 1]):
    factory.create("custom", axis, Js=5.1e-5, u_max=0.002)
wheels = reactionWheelStateEffector.ReactionWheelStateEffector()
factory.addToSpacecraft("wheels", wheels, body)

navigation = simpleNav.SimpleNav()
navigation.scStateInMsg.subscribeTo(body.scStateOutMsg)
goal = inertial3D.inertial3D()
goal.sigma_R0N = [-0.1, 0.2, 0.1]

control = OnnxAttitudeControl(slewlab.pretrained_path("innocube"))
control.attNavInMsg.subscribeTo(navigation.attOutMsg)
control.attRefInMsg.subscribeTo(goal.attRefOutMsg)
control.rwSpeedsInMsg.subscribeTo(wheels.rwSpeedOutMsg)

motors, wheel_config = rwMotorTorque.rwMotorTorque(), factory.getConfigMessage()
motors.controlAxes_B = [1, 0, 0, 0, 1, 0, 0, 0, 1]
motors.vehControlInMsg.subscribeTo(control.cmdTorqueOutMsg)
motors.rwParamsInMsg.subscribeTo(wheel_config)
wheels.rwMotorCmdInMsg.subscribeTo(motors.rwMotorTorqueOutMsg)

for module in (wheels, body, navigation, goal, control, motors):
    simulation.AddModelToTask("task", module)
simulation.InitializeSimulation()
simulation.ConfigureStopTime(macros.sec2nano(30))
simulation.ExecuteSimulation()

state: messaging.SCStatesMsgPayload = body.scStateOutMsg.read()
sigma_BR = RigidBodyKinematics.subMRP(state.sigma_BN, goal.sigma_R0N)
print(f"Error after 30 s: {math.degrees(4 * math.atan(math.hypot(*sigma_BR))):.4f} deg")
