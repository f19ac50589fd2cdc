# How to read the tables beside this file. Every key is optional: see docs/cohort.md.
name: my cohort               # printed on each figure
origin: unstated              # real | simulated | unstated (the template's three patients are made up)
time_unit: years              # years | months | weeks | days; columns of dates need none
primary_event: progression    # what the periodic test finds
competing_event: treatment

# exact_events: true          # if the primary event is seen when it happens
# entry_column: age0          # if the times are ages
# date_order: dmy             # dmy | mdy, for dates such as 03/04/2020
# decimal: ","                # only if a message asks for it
# columns:                    # the standard or model name: your header
#   patient_id: MRN
#   psa: PSA (ng/ml)
# status_words:               # your word: censored | left | progressed | treated
#   surgery: treated
# text_columns: [centre]      # labels that look like numbers
