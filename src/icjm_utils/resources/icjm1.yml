# ICJM 1 of Yang et al.: PSA alone (equation 1).
priors: paper
markers:
  psa:
    family: student_t
    df: 3
    transform: log2p1
    time: {basis: natural_spline, df: 3}
    covariates: [{column: age, center: 62}]
    association: [value, yearly_change]
hazard:
  covariates: [{column: psa_density, transform: log}]
