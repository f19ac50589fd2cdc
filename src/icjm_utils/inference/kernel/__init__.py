"""The whitened model of `graph` with a hand-derived gradient, compiled once by Numba for every model.

Patients are taken in blocks, and each operation acts on all of a block's patients at once (see `lanes`).
The likelihood is in single precision, and the whitening, the priors and all totals are in double.
"""
