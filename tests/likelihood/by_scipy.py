"""Each family's likelihood ratio by SciPy's densities and optimiser, a split at a time."""

import numpy as np
from scipy import optimize, special, stats

TRIALS = 12
# A location on the scale of the link, and the further parameters -> the distribution.
FAMILIES = {
    "gev": lambda m, s, shape: (stats.genextreme, (-shape, m, np.exp(s))),
    "gumbel": lambda m, s: (stats.gumbel_r, (m, np.exp(s))),
    "gamma": lambda m, s: (stats.gamma, (np.exp(-s), 0, np.exp(m + s))),
    "lognormal": lambda m, s: (stats.lognorm, (np.exp(s), 0, np.exp(m))),
    "normal": lambda m, s: (stats.norm, (m, np.exp(s))),
    "student_t": lambda m, s, root: (stats.t, (1 / (root**2 + 1e-4), m, np.exp(s))),
    "poisson": lambda m: (stats.poisson, (np.exp(m),)),
    "negative_binomial": lambda m, s: (stats.nbinom, (np.exp(-s), special.expit(-m - s))),
    "binomial": lambda m: (stats.binom, (TRIALS, special.expit(m))),
}
TRUTH = {"gev": [1, -0.5, 0.15], "student_t": [1, -0.5, 0.5], "poisson": [1], "binomial": [0]}


def truth(family):
    return TRUTH.get(family, [1, -0.5])


def simulate(family, shift, seed=0):
    location, *further = truth(family)
    law, arguments = FAMILIES[family](location + shift, *further)
    return law.rvs(*arguments, random_state=np.random.default_rng(seed)).astype(float)


def log_likelihood(family, y, parameters, censored=False):
    law, arguments = FAMILIES[family](*parameters)
    terms = (law.logpdf if hasattr(law, "pdf") else law.logpmf)(y, *arguments)
    return np.where(censored, law.logcdf(y, *arguments), terms) if np.any(censored) else terms


def maximum(family, y, columns, censored=False):
    """`columns` has a matrix for each parameter, whose first column is of ones."""
    edges = np.cumsum([a.shape[1] for a in columns])[:-1]

    def loss(point):
        own = [a @ b for a, b in zip(columns, np.split(point, edges), strict=True)]
        return min(-log_likelihood(family, y, own, censored).sum(), 1e10)

    start = np.concatenate(
        [np.eye(a.shape[1])[0] * b for a, b in zip(columns, truth(family), strict=True)]
    )
    start[2:] *= 0 if family == "gev" and len(start) == 3 else 1
    with np.errstate(all="ignore"):
        rough = optimize.minimize(loss, start, method="Nelder-Mead").x
        return -optimize.minimize(loss, rough, method="BFGS").fun


def ratios(family, y, splits, changing, fixed=None, added=None, censored=False):
    """Twice the log ratio. The location has `fixed` columns, and gains those `added` by a split."""
    one = np.ones((len(y), 1))
    base = [one if fixed is None else fixed, *[one] * (len(changing) - 1)]
    none, found = maximum(family, y, base, censored), []
    for split in splits:
        late = one * (np.arange(len(y)) >= split)[:, None]
        more = [late if added is None else added(split), *[late] * (len(changing) - 1)]
        both = [np.hstack([a, b]) if c else a for a, b, c in zip(base, more, changing, strict=True)]
        found.append(2 * (maximum(family, y, both, censored) - none))
    return np.array(found)
