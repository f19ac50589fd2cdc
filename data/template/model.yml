# The paper's ICJM 1, with priors that suit any units. Name your own columns here: see docs/model.md.
markers:
  psa:                                      # a column of measurements
    family: student_t                       # gaussian | student_t | binomial | poisson | negative_binomial
    df: 3
    transform: log2p1                       # none | log | log2p1 | sqrt
    time: {basis: natural_spline, df: 3}    # with few visits: {basis: polynomial, degree: 1}
    covariates: [{column: age, center: 62}]
    association: [value, yearly_change]     # also slope, average, value_by_time
hazard:
  covariates: [{column: psa_density, transform: log}]
# A covariate may be {column: finasteride, changes: true}, or have over_time: true.
# tests: {sensitivity: 0.75}                # if a test can miss; it needs a table of tests
