"""What is the model? Its file, its design matrices, its likelihood and its simulator.

Array shapes use these letters throughout: n patients, J measurements, K time points, Q coefficients of a
patient, of which q are random, A association terms, D parameter draws, M draws of a patient's effects.
"""
