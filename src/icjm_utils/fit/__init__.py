"""The `Fit`, which joins the model to prediction, and its three sources: sampling, a file and the paper."""
