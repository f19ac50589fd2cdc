"""What Make runs: executing a notebook, and building a report from the executed ones."""
