name: stored example
origin: simulated
primary_event: progression
competing_event: treatment
text_columns:
- site
