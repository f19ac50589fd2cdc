"""What was recorded? From files and DataFrames to a checked cohort."""
