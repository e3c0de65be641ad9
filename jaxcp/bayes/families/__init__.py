"""The table of families. Each loads on first use, so the command line can list them without JAX."""

FAMILIES = {
    "normal": "jaxcp.bayes.families.normal:Normal",
    "student_t": "jaxcp.bayes.families.student_t:StudentT",
    "poisson": "jaxcp.bayes.families.counts:Poisson",
    "negative_binomial": "jaxcp.bayes.families.counts:NegativeBinomial",
    "binomial": "jaxcp.bayes.families.parametric:BinomialFamily",
    "gev": "jaxcp.bayes.families.parametric:GevFamily",
    "gumbel": "jaxcp.bayes.families.parametric:GumbelFamily",
    "gamma": "jaxcp.bayes.families.parametric:GammaFamily",
    "lognormal": "jaxcp.bayes.families.parametric:LognormalFamily",
    "markov": "jaxcp.bayes.families.markov:Markov",
}
