"""The braking-curve law and its filters, which `braking`, guided policies and the monitor share.

It is flight code: it sees measurements alone, never branches on a value, and can be traced.
"""
