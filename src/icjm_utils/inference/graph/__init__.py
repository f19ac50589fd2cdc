"""The model in PyMC, which `definition` states."""
