"""The standard choices, for `--help` to list without waiting for torch."""

LIKELIHOODS = (
    "gaussian",
    "heteroscedastic",
    "heteroscedastic_t",
    "student_t",
    "bernoulli",
    "categorical",
    "poisson",
    "mixture",
    "scaled_mixture",
    "lognormal",
    "gamma",
    "negative_binomial",
)
PRIORS = ("normal", "fan_in", "laplace", "student_t", "hierarchical", "learned")
