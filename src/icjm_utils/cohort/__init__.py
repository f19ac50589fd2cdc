"""Step 1: from a clinic's files to a checked cohort, with times in years since entry."""
