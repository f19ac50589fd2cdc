name: stand-in for PASS
origin: simulated
primary_event: progression
competing_event: treatment
