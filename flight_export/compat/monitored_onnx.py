"""Puts the safety monitor behind a graph that does not say what it was made from."""

import numpy as np
import onnx
from onnx import TensorProto, compose, helper, numpy_helper

from bsk_envs.world.measurement import Measurement
from flight_export.monitor import Monitored
from flight_export.onnx_controller import PROGRAM_KEY, OnnxController
from flight_export.onnx_export import require_match, require_translatable
from flight_export.tracing import SENSORS, trace
from flight_software.maths.arrays import Array


def with_monitor(policy: OnnxController) -> bytes:
    """The content of an ONNX file with a `status` output, checked against the Python monitor."""
    model = onnx.load_from_string(policy.policy.path.read_bytes())
    if "status" in policy.policy.outputs:
        return model.SerializeToString()
    require_translatable(policy)
    monitored, width = Monitored(policy, policy.scenario, policy.parameters), policy.state_size
    own, dumps = monitored.state_size - width, policy.avionics.dumps

    def law(m: Measurement, wanted: Array, inner: Array, state: Array) -> tuple[Array, ...]:
        torque, state = monitored.behind(m, wanted, inner, state[:, :own])
        return torque, state, state[:, :1], *[inner[:, :3]] * dumps

    inputs = {"policy_torque": 3, "policy_next_state": width, "state": monitored.state_size}
    merged = trace(law, policy.scenario, inputs, ["next_state", "status", *["dipole"] * dumps])
    _prepend(merged.graph, model.graph, own, width)
    metadata = {each.key: each.value for each in model.metadata_props}
    metadata.pop(PROGRAM_KEY, None)
    metadata |= {"monitor": "true"} | ({"dipole_in_state": str(own)} if dumps else {})
    helper.set_model_props(merged, metadata)
    onnx.checker.check_model(merged)
    require_match(monitored, merged, policy.scenario)
    return merged.SerializeToString()


def _prepend(graph: onnx.GraphProto, policy: onnx.GraphProto, first: int, width: int) -> None:
    """Feed `graph`'s policy_ inputs from the policy, which takes the state from `first` on."""
    offered = {each.name: each for each in (*policy.input, *graph.input)}
    sensors = [each.name for each in policy.input if each.name != "state"]
    policy = compose.add_prefix_graph(policy, "policy_")
    bounds = {"state_from": first, "state_to": first + width, "state_axis": 1}
    nodes = [
        *(helper.make_node("Identity", [name], [f"policy_{name}"]) for name in sensors),
        helper.make_node("Slice", ["state", *bounds], ["policy_state"]),
        *policy.node,
        *graph.node,
    ]
    for name, value in bounds.items():
        graph.initializer.append(numpy_helper.from_array(np.array([value], np.int64), name))
    graph.initializer.extend(policy.initializer)
    widths = {
        name: offered[name].type.tensor_type.shape.dim[1].dim_value
        for name in (*SENSORS, "state")
        if name in offered
    }
    copies = [onnx.NodeProto.FromString(node.SerializeToString()) for node in nodes]
    graph.ClearField("node")
    graph.node.extend(copies)
    graph.ClearField("input")
    graph.input.extend(
        helper.make_tensor_value_info(name, TensorProto.FLOAT, ["batch", size])
        for name, size in widths.items()
    )
