"""Step 5: simulation studies and validation, which repeat the earlier steps many times."""
