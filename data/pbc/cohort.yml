name: Mayo Clinic PBC cohort
origin: real
primary_event: ascites
competing_event: death or transplant
text_columns:
- sex
