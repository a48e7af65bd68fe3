"""Compiles a row-wise array function, and its gradient, into one Numba loop.

Observations are written once against the array API. Run operation by operation they are bound by
call overhead, a hundred small operations a step; fused, they cost one call. torch.compile would do
this job only with a C++ compiler on the user's machine, and only for torch.
"""
