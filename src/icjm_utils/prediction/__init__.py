"""What is this patient's risk? From his history to his risk curves (equations 3 to 8)."""
