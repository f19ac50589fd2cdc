"""The whitened model of `graph` with a hand-derived gradient, compiled once by Numba for every model.

Patients are taken in blocks, and every innermost loop runs across a block's patients (its lanes), which
lets the processor work on several at once while the block stays in its cache.
"""
