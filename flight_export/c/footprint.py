"""What a policy costs a microcontroller."""

import math
import shutil
import subprocess
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import onnx

from flight_export.c.compiled import build
from flight_export.c.generate import for_one_spacecraft
from flight_export.onnx_controller import OnnxController

CORTEX_M4 = ("-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16", "-Os")
_CROSS = "arm-none-eabi-"
_LIBM_STACK = 256


@dataclass(frozen=True)
class Footprint:
    """Sizes are in bytes. RAM is the stack of one step, the state and the input."""

    parameters: int
    multiply_adds: int
    flash: int
    ram: int
    is_measured: bool
    """Whether the sizes come from linking for Cortex-M4, or only from the graph's tensors."""


def footprint(policy: OnnxController, sources: Mapping[str, str]) -> Footprint:
    """Measured with arm-none-eabi-gcc if that is on the path."""
    graph = for_one_spacecraft(onnx.load_from_string(policy.policy.path.read_bytes())).graph
    sizes = {
        each.name: math.prod(dim.dim_value for dim in each.type.tensor_type.shape.dim)
        for each in (*graph.value_info, *graph.input, *graph.output)
    }
    constants = {each.name: math.prod(each.dims) for each in graph.initializer}
    # With one row, a product costs a multiply-add for each entry of its matrix.
    products = [node.input[1] for node in graph.node if node.op_type in ("MatMul", "Gemm")]
    multiply_adds = sum((sizes | constants)[name] for name in products)
    flash, ram = 4 * sum(constants.values()), 4 * sum(sizes.values())
    if is_measured := bool(shutil.which(f"{_CROSS}gcc")):
        flash, ram = _on_cortex_m4(sources)
        ram += 4 * sum(policy.policy.inputs.values())
    parameters = int(policy.policy.metadata.get("parameters", sum(constants.values())))
    return Footprint(parameters, multiply_adds, flash, ram, is_measured)


def _on_cortex_m4(sources: Mapping[str, str]) -> tuple[int, int]:
    """Flash and RAM of the two functions, with all that they draw from the libraries."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        link = [
            "-nostartfiles",
            "--specs=nano.specs",
            "-Wl,--gc-sections,-e,policy_step,-u,policy_init",
        ]
        flags = [*CORTEX_M4, "-std=c99", "-fstack-usage", *link, "policy.c", "-lm", "-o", "policy"]
        build([f"{_CROSS}gcc", *flags], sources, folder)
        listing = subprocess.check_output([f"{_CROSS}size", "policy"], cwd=folder, text=True)
        text, data, zeroed = map(int, listing.splitlines()[1].split()[:3])
        lines = next(folder.glob("*.su")).read_text().splitlines()
        # Calls go at most three deep: policy_step, the graph, and one of its nodes.
        stack = sum(sorted(int(line.split("\t")[1]) for line in lines)[-3:])
    return text + data, data + zeroed + stack + _LIBM_STACK
