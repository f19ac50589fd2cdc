"""How is the model sampled? The PyMC graph, its whitened coordinates, the kernel and the diagnostics."""
