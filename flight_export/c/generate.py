"""policy.c, policy.h and a self-test, from an ONNX file."""

import re
from operator import itemgetter
from pathlib import Path

import jinja2
import numpy as np
import onnx

from bsk_envs.support.errors import ExportError, require_extra
from flight_export.agreement import check_flight, rounded_answers
from flight_export.c.tidy import tidy
from flight_export.onnx_controller import OnnxController

TOLERANCE = 1e-4
"""The largest difference from ONNX allowed, as a fraction of the torque limit."""
_VECTORS = 32
_FIRM = 5
"""The spread of `rounded_answers` is several times what two processors differ by."""
_TEMPLATES = jinja2.Environment(
    loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    keep_trailing_newline=True,
)
_TEMPLATES.filters["floats"] = lambda values: ", ".join(f"{x:.8e}f" for x in np.ravel(values))


def input_widths(policy: OnnxController) -> dict[str, int]:
    """The fields of `policy_input`: the usual sensors, whether or not the graph reads them."""
    widths = {"q_BN": 4, "omega_BN_B": 3, "q_RN": 4, "omega_RN_R": 3}
    if wheels := len(policy.scenario.spacecraft.wheels):
        widths["wheel_speeds"] = wheels
    read = policy.policy.inputs
    return widths | {name: read[name] for name in read if name != "state"}


def c_sources(policy: OnnxController) -> dict[str, str]:
    """The text of each file, by name."""
    runtime, widths = policy.policy, input_widths(policy)
    values = {
        # Nothing that a user wrote reaches the C, but for these few safe characters.
        "scenario": re.sub(r"[^A-Za-z0-9 ._-]", "_", runtime.scenario)[:60],
        "policy": runtime,
        "widths": widths,
        "dipole": int(runtime.metadata.get("dipole_in_state", 0))
        if policy.avionics.dumps
        else None,
        "has_status": "status" in runtime.outputs,
        "boresights": [cone.axis for cone in policy.scenario.keep_out],
        "graph": _graph_code(onnx.load_from_string(runtime.path.read_bytes())),
        "vectors": _test_vectors(policy, widths),
        "tolerance": TOLERANCE,
    }
    names = ("policy.h", "policy.c", "policy_vectors.h", "policy_selftest.c")
    return {name: _TEMPLATES.get_template(f"{name}.jinja").render(values) for name in names}


def for_one_spacecraft(model: onnx.ModelProto) -> onnx.ModelProto:
    """The graph at a batch of 1, with every shape inferred and every inner name a number."""
    graph = model.graph
    names = {each.name: each.name for each in (*graph.input, *graph.output)} | {"": ""}
    for each in graph.initializer:
        each.name = names.setdefault(each.name, f"w{len(names)}")
    for node in graph.node:
        node.name = node.doc_string = ""
        for values in (node.input, node.output):
            values[:] = [names.setdefault(name, f"v{len(names)}") for name in values]
    for each in (*graph.input, *graph.output):
        each.type.tensor_type.shape.dim[0].dim_value = 1
    bare = onnx.helper.make_graph(graph.node, "graph", graph.input, graph.output, graph.initializer)
    fixed = onnx.helper.make_model(
        bare, opset_imports=model.opset_import, ir_version=model.ir_version
    )
    return onnx.shape_inference.infer_shapes(fixed, data_prop=True)


def _graph_code(model: onnx.ModelProto) -> str:
    require_extra("emx_onnx_cgen", "c", "C export")
    from emx_onnx_cgen.compiler import Compiler, CompilerOptions
    from emx_onnx_cgen.errors import CompilerError

    options = CompilerOptions(
        model_name="graph", large_temp_threshold_bytes=0, large_weight_threshold=0
    )
    try:
        code = Compiler(options).compile(for_one_spacecraft(model))
    except CompilerError as error:
        raise ExportError(f"no C could be made of this graph: {error}") from None
    return tidy(code)


def _test_vectors(policy: OnnxController, widths: dict[str, int]) -> list[dict[str, object]]:
    """Steps from two episodes, dense while the spacecraft slews, with what ONNX made of them."""
    instants = list(check_flight(policy, policy.scenario, episodes=2))
    steps = np.unique(np.geomspace(1, len(instants), _VECTORS // 2).astype(int) - 1)
    states = [np.zeros((2, policy.state_size)), *(each.state for each in instants)]

    def is_firm(step: int, row: int) -> bool:
        """Whether another processor's rounding would leave the step within bounds."""
        measured = instants[step].measured.map(itemgetter([row]))
        torques, following = rounded_answers(policy, measured, states[step][[row]])
        is_steady = np.ptp(following, axis=0) <= 1e-3 * (1 + np.abs(following[0]))
        spread = np.ptp(torques, axis=0) / policy.policy.max_torque
        return bool(is_steady.all() and spread.max() <= _FIRM * TOLERANCE)

    chosen = [(step, row) for row in range(2) for step in steps]
    if policy.scenario.keep_out:
        chosen = [(step, row) for step, row in chosen if is_firm(step, row)]
    return [
        {
            "inputs": [policy.inputs(instants[step].measured)[name][row] for name in widths],
            "state": states[step][row],
            "torque": instants[step].torque[row],
            "next_state": instants[step].state[row],
        }
        for step, row in chosen
    ]
