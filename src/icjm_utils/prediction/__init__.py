"""Step 3: from a new patient's history to his risk curves (equations 3 to 8)."""
