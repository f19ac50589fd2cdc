# ICJM 2 of Yang et al.: PSA (equation 1) and the share of biopsy cores with cancer (equation 2).
priors: paper
markers:
  psa:
    family: student_t
    df: 3
    transform: log2p1
    time: {basis: natural_spline, df: 3}
    covariates: [{column: age, center: 62}]
    association: [value, yearly_change]
  positive_cores:
    family: binomial
    trials: total_cores
    time: {basis: polynomial, degree: 2}
    association: [value]
hazard:
  covariates: [{column: psa_density, transform: log}]
