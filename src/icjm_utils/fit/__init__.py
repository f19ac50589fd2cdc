"""The `Fit`, which joins the model to forecasts, and its sources: sampling, PyMC, a file and the paper."""
