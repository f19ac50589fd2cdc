"""How good is a fit on a cohort? Its accuracy, its predictive checks, and what its schedules would buy."""
