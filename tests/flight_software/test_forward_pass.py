"""The flight software's network, against torch's own layers."""

import typing

import numpy as np
import pytest
import torch

from agents.policies.actors import Actor, ActorSpec
from flight_software.policy.network import Activation

NORMALISATION = ((0.5, -1.0, 0.0, 2.0), (2.0, 0.5, 1.0, 4.0), 1.5)
SHAPES = {name: {"activation": name} for name in typing.get_args(Activation)} | {
    "no hidden layer": {"hidden": ()},
    "lstm": {"lstm": 5},
    "two lstm cells": {"lstm": 5, "lstm_layers": 2},
    "leaky memory": {"memory_gains": (0.1, 0.5)},
    "td7": {"output": "td7", "activation": "relu"},
    "normalised": {"normalisation": NORMALISATION},
    "tanh output": {"output": "tanh", "reach": 1.25, "output_bound": 0.3},
    "some errors": {"errors": 3},
    "only errors": {"errors": 4},
}


def made(**changes):
    torch.manual_seed(0)
    return Actor(
        ActorSpec(**{"inputs": 4, "hidden": (8, 6), "activation": "tanh"} | changes)
    ).double()


@pytest.mark.parametrize("shape", SHAPES)
def test_the_forward_pass_is_torchs(rng, shape):
    actor = made(**SHAPES[shape])
    network, memory = actor.for_flight(), np.zeros((9, actor.memory_size))
    theirs = torch.tensor(memory)
    for size in (0.1, 3.0, 1e3):  # the last saturates every activation
        observation = size * rng.normal(size=(9, 4))
        expected, theirs = actor(torch.tensor(observation), theirs)
        output, memory = network.forward(observation, memory)
        np.testing.assert_allclose(output, expected.detach(), atol=1e-12)
        np.testing.assert_allclose(memory, theirs.detach(), atol=1e-12)
    assert network.parameter_count == sum(each.numel() for each in actor.parameters())


def test_the_output_is_zero_on_the_goal_and_everywhere_once_silenced():
    actor = made(errors=3)
    assert not actor.for_flight().forward(np.array([[0, 0, 0, 0.7]]), np.zeros((1, 0)))[0].any()
    assert not actor.for_flight().is_zero
    actor.silence()
    assert actor.for_flight().is_zero
