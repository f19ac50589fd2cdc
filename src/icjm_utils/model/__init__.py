"""Step 2: from a model file and a cohort to posterior draws, and from draws back to simulated cohorts.

Array shapes use these letters throughout: n patients, J measurements, K time points, q random effects,
A association terms, D parameter draws, M draws of a patient's effects.
"""
