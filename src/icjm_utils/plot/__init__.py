"""Step 6: figures. Each function draws tables that it is given and returns a Matplotlib figure."""

from icjm_utils.plot import cohort, model, patient, study

__all__ = ["cohort", "model", "patient", "study"]
