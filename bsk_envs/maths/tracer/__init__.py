"""Traces a row-wise array function into a graph, differentiates it, and compiles both.

Equations, observations and costs are written once against the array API. Run operation by operation
they are bound by call overhead, a thousand small operations a step; compiled, they cost one call.
torch.compile would do this job only with a C++ compiler on the user's machine, and only for torch.
"""
