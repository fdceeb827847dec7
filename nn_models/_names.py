"""The standard choices, which the command lists before it imports torch."""

LIKELIHOODS = (
    "gaussian",
    "heteroscedastic",
    "heteroscedastic_t",
    "student_t",
    "bernoulli",
    "categorical",
    "poisson",
    "mixture",
)
PRIORS = ("normal", "fan_in", "laplace", "student_t", "hierarchical", "learned")
