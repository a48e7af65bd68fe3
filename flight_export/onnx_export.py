"""Traces a policy into an ONNX file, and checks the file against it in closed loop."""

import io
import json
import logging
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path

import numpy as np
import onnx
import torch
from torch import Tensor

from agents.controller import Controller
from agents.policy import Policy
from agents.rollout import closed_loop
from bsk_envs.draws import Draws
from bsk_envs.dynamics.twin import on_twin
from bsk_envs.errors import ExportError
from bsk_envs.limits import TorqueLimits
from bsk_envs.measurement import Measurement
from bsk_envs.scenario.model import Scenario
from bsk_envs.world import World
from flight_export.onnx_controller import OnnxController
from flight_export.runtime import FORMAT_VERSION

TOLERANCE = 1e-3
"""The largest difference in torque allowed, as a fraction of the limit."""
_CHECK_EPISODES, _CHECK_STEPS = 16, 1_000
_SENSORS = Measurement.FIELDS[:-1]


class _Graph(torch.nn.Module):
    def __init__(self, controller: Controller, networks: torch.nn.Module) -> None:
        super().__init__()
        self.controller, self.networks = controller, networks

    def forward(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        *sensors, state = inputs
        no_acceleration = torch.zeros_like(sensors[3])
        return self.controller(Measurement(*sensors, no_acceleration), state)  # type: ignore[call-arg]


def checked_onnx(policy: Policy) -> tuple[bytes, float]:
    """The content of the policy's ONNX file and its mismatch, or ExportError if that is large."""
    model = trace(policy, policy.actor, policy.scenario, policy.state_size)
    onnx.helper.set_model_props(model, policy.origin | describe(policy.scenario))
    content = model.SerializeToString()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "policy.onnx"
        path.write_bytes(content)
        worst = mismatch(policy, OnnxController(path), policy.scenario)
    if not worst <= TOLERANCE:
        raise ExportError(
            f"the ONNX graph differs from the trained policy by {worst:.2g} of the torque limit, "
            f"and {TOLERANCE:g} is allowed. Nothing was written."
        )
    return content, worst


def trace(
    controller: Controller, networks: torch.nn.Module, scenario: Scenario, state_size: int
) -> onnx.ModelProto:
    """The graph of a controller that is written against the array API."""
    rest = Measurement.at_rest(scenario.spacecraft, 2)
    sensors = [torch.tensor(getattr(rest, name), dtype=torch.float32) for name in _SENSORS]
    example = (*sensors, torch.zeros(2, state_size))
    batch = torch.export.Dim("batch")
    with _quiet():
        program = torch.onnx.export(
            _Graph(controller, networks).eval(),
            example,
            input_names=[*_SENSORS, "state"],
            output_names=["torque", "next_state"],
            dynamic_shapes=(tuple({0: batch} for _ in example),),
            opset_version=18,
            verbose=False,
        )
    assert program is not None
    return _tidy(program.model_proto)


def _tidy(model: onnx.ModelProto) -> onnx.ModelProto:
    """Drop the inputs that nothing reads, and the tracer's notes, which hold local paths."""
    graph = model.graph
    used = {name for node in graph.node for name in node.input} | {"state"}
    for unused in [each for each in graph.input if each.name not in used]:
        graph.input.remove(unused)
    for part in (
        graph,
        *graph.node,
        *graph.input,
        *graph.output,
        *graph.value_info,
        *graph.initializer,
    ):
        part.ClearField("metadata_props")
        part.ClearField("doc_string")
    onnx.checker.check_model(model)
    return model


def describe(scenario: Scenario) -> dict[str, str]:
    """The metadata that says what a policy may be used for. Values are SI."""
    wheels = [wheel.model_dump(exclude={"preset"}) for wheel in scenario.spacecraft.wheels]
    if scenario.reference.file:
        scenario = scenario.with_overrides({"reference.file": Path(scenario.reference.file).name})
    return {
        "format_version": str(FORMAT_VERSION),
        "scenario": scenario.name,
        "control_period": repr(scenario.timing.control_period),
        "max_torque": json.dumps(TorqueLimits(scenario.spacecraft).per_axis.tolist()),
        "wheels": json.dumps(wheels),
        "scenario_json": scenario.model_dump_json(),
    }


def mismatch(original: Controller, copy: Controller, scenario: Scenario) -> float:
    """The largest difference in torque, over the limit, while `copy` flies episodes on the twin.

    Both are given the same float32 measurements, and each carries its own state throughout.
    """
    scenario = on_twin(scenario)
    if scenario.reference.kind == "file":  # the profile need not travel with the policy
        scenario = scenario.with_overrides(
            {
                "reference.kind": "squad",
                "timing.duration": _CHECK_STEPS * scenario.timing.control_period,
            }
        )
    limits = TorqueLimits(scenario.spacecraft)
    draws = Draws.of_episodes(0, np.arange(_CHECK_EPISODES), "validation")
    world, steps = World(scenario, len(draws), "twin"), min(scenario.timing.steps, _CHECK_STEPS)
    state, differences = np.zeros((len(draws), original.state_size)), []
    for instant in closed_loop(world, copy, draws, steps):
        rounded = instant.measured.map(lambda values: values.astype(np.float32).astype(np.float64))
        torque, state = original(rounded, state)
        differences.append(np.abs((torque - instant.torque) / limits.per_axis).max())
    return float(np.max(differences))


@contextmanager
def _quiet() -> Iterator[None]:
    """The exporter chatters about torchvision and its own deprecations."""
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings(), redirect_stdout(io.StringIO()):
            warnings.simplefilter("ignore")
            yield
    finally:
        logging.disable(logging.NOTSET)
