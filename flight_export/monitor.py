"""Any controller behind the flight software's safety monitor."""

import dataclasses

import numpy as np

from agents.controller import Controller, is_traceable, parameters_of
from bsk_envs.maths.tracer.subprogram import Subprogram
from bsk_envs.scenario.model import Scenario
from bsk_envs.sizing import flight_parameters
from bsk_envs.support.aliases import keep_old_names
from bsk_envs.world.measurement import Measurement
from flight_software.maths.arrays import Array, empty, join
from flight_software.maths.layout import flatten
from flight_software.monitor import monitor
from flight_software.parameters import FlightParameters


class Monitored:
    """Fits `Controller`. The status is the first number of its state.

    An exported policy's avionics run whoever flies, and the monitor reads their estimates. The
    monitor has these `parameters`, or by default the scenario's.
    """

    def __init__(
        self, controller: Controller, scenario: Scenario, parameters: FlightParameters | None = None
    ) -> None:
        parameters = parameters or flight_parameters(scenario)
        self._controller, self._monitor = controller, monitor.SafetyMonitor(parameters)
        self.parameters = parameters_of(controller) or parameters
        self.avionics = getattr(controller, "avionics", None)
        self.is_traceable = is_traceable(controller)
        self.state_size = self._monitor.layout.size + controller.state_size
        self._compiled = Subprogram(self._behind_arrays)

    def __call__(self, m: Measurement, state: Array) -> tuple[Array, Array]:
        size = self._monitor.layout.size
        with np.errstate(all="ignore"):
            wanted, inner = self._controller(m, state[:, size:])
        if not isinstance(state, np.ndarray):
            return self.behind(m, wanted, inner, state[:, :size])
        # The controller may be any Python, but the monitor behind it is still one compiled call.
        given = (*m.arrays(), wanted, inner, state[:, :size])
        torque, state = self._compiled(*(np.asarray(each, float) for each in given))
        return torque, state

    def _behind_arrays(self, *arrays: Array) -> tuple[Array, Array]:
        return self.behind(Measurement(*arrays[:-3]), *arrays[-3:])

    def behind(
        self, m: Measurement, wanted: Array, inner: Array, own: Array
    ) -> tuple[Array, Array]:
        """The same, given the controller's answer and the monitor's part of the state."""
        kept = empty(inner)
        if self.avionics and (size := self.avionics.state_size):
            kept, inner, read = inner[:, :size], inner[:, size:], m.unfiltered()
            if self.avionics.filter:
                q_BN, omega = self.avionics.estimates(read["q_BN"], read["omega_BN_B"], kept)
                m = dataclasses.replace(m, q_BN=q_BN, omega_BN_B=omega)
        torque, inner, own = self._monitor.guard(m, wanted, inner, self._monitor.layout.split(own))
        if self.avionics and self.avionics.wheels:  # its fault detection must see what was sent
            sent = self.avionics.layout.split(kept)
            sent = sent._replace(wheels=self.avionics.wheels.withdraw(sent.wheels))
            kept = flatten(self.avionics.command(torque, sent))
        return torque, join(flatten(own), kept, inner)


keep_old_names(__name__)
