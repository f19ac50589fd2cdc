"""Step 7: the compendium's machinery. It runs the notebooks, audits the paper and builds the report."""
