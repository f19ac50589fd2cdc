# The paper's ICJM 1. Name your own columns here: see docs/model.md.
markers:
  psa:                                      # a column of measurements
    family: student_t                       # gaussian | student_t | binomial (with trials: a column)
    df: 3
    transform: log2p1                       # none | log | log2p1
    time: {basis: natural_spline, df: 3}    # with few visits: {basis: polynomial, degree: 1}
    covariates: [{column: age, center: 62}]
    association: [value, yearly_change]
hazard:
  covariates: [{column: psa_density, transform: log}]
