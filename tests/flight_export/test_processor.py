"""The counts of instructions and stack in QEMU, against code whose counts are known."""

import numpy as np
import pytest

from bsk_envs.support.errors import ExportError
from flight_export.c.processor import emulated

HEADER = """
typedef struct { int turns[1]; } known_input;
typedef struct { float values[2]; } known_state;
int known_step(known_state *state, const known_input *input, float torque[3]);
"""
SOURCE = """
#include "known.h"
__attribute__((naked)) int known_step(known_state *s, const known_input *in, float torque[3]) {
    __asm__("ldr r3, [r1]; cbz r3, 2f; sub sp, #200; str r3, [sp];"
            "1: subs r3, #1; bne 1b; add sp, #200; bx lr; 2: udf #0");
}
"""


def test_the_counts_are_exact_and_a_fault_is_an_error():
    def step(turns):
        processor.step(np.array([turns], "<i4").view("<f4"), np.zeros(2, "<f4"))

    with emulated({"known.h": HEADER, "known.c": SOURCE}, 512) as processor:
        for turns in (1, 7, 400_001):
            step(turns)
            assert (processor.instructions, processor.stack) == (6 + 2 * turns, 200)
        with pytest.raises(ExportError, match="stopped in QEMU"):
            step(0)
