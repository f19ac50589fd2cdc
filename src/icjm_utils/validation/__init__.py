"""How good is a fit on a cohort? Its accuracy and its predictive checks."""
