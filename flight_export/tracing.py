"""Traces a control law, written against the array API, into an ONNX graph."""

import io
import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from typing import Any

import onnx
import onnxscript.optimizer
import torch
from onnx_ir.passes import common as passes
from torch import Tensor

from bsk_envs.measurement import Measurement
from bsk_envs.scenario.model import Scenario

SENSORS = Measurement.FIELDS[:-1]
# The float32 nearest a torque limit may lie above it.
_INSIDE_THE_LIMIT = 1 - 2**-22


class _Graph(torch.nn.Module):
    def __init__(self, law: Callable[..., Any], networks: torch.nn.Module | None) -> None:
        super().__init__()
        self.law, self.networks = law, networks

    def forward(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        fields = [*inputs[: len(SENSORS)], torch.zeros_like(inputs[1])]
        torque, *rest = self.law(Measurement(*fields), *inputs[len(SENSORS) :])
        return torque * _INSIDE_THE_LIMIT, *rest


def trace(
    law: Callable[..., Any],
    scenario: Scenario,
    inputs: dict[str, int],
    outputs: list[str],
    networks: torch.nn.Module | None = None,
) -> onnx.ModelProto:
    """The graph of `law`: a measurement and `inputs`, by width, to `torque` and `outputs`."""
    rest = Measurement.at_rest(scenario.spacecraft, 2)
    sensors = [torch.tensor(getattr(rest, name), dtype=torch.float32) for name in SENSORS]
    example = (*sensors, *(torch.zeros(2, width) for width in inputs.values()))
    batch = torch.export.Dim("batch")
    with _quiet():
        # The exporter's own optimiser takes x + 1e-30 for x, which would let 0/0 through.
        program = torch.onnx.export(
            _Graph(law, networks).eval(),
            example,
            input_names=[*SENSORS, *inputs],
            output_names=["torque", *outputs],
            dynamic_shapes=(tuple({0: batch} for _ in example),),
            opset_version=18,
            optimize=False,
            verbose=False,
        )
        assert program is not None
        onnxscript.optimizer.inline(program.model)
        onnxscript.optimizer.fold_constants(program.model)
        for tidy in (
            passes.RemoveUnusedNodesPass(),
            passes.LiftConstantsToInitializersPass(lift_all_constants=True, size_limit=0),
            passes.DeduplicateInitializersPass(),
            passes.CommonSubexpressionEliminationPass(),
            passes.ClearMetadataAndDocStringPass(),
        ):
            tidy(program.model)
    return _without_leftovers(program.model_proto)


def _without_leftovers(model: onnx.ModelProto) -> onnx.ModelProto:
    """Drop the inputs that nothing reads, and the tracer's notes, which hold local paths."""
    graph = model.graph
    used = {name for node in graph.node for name in node.input} | {"state"}
    for unused in [each for each in graph.input if each.name not in used]:
        graph.input.remove(unused)
    graph.ClearField("value_info")
    for part in (graph, *graph.node, *graph.input, *graph.output, *graph.initializer):
        part.ClearField("metadata_props")
    onnx.checker.check_model(model)
    return model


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
