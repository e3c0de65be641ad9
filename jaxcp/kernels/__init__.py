"""Pure JAX kernels: arrays in, arrays out. The names listed here are public."""

from jaxcp.kernels.public import (
    fit_arma,
    fmax_scan,
    hall_van_keilegom,
    mcusum_search,
    multivariate_scan,
    robbins_scan,
    sic_scan,
    transition_scan,
    welch_scan,
)

__all__ = [
    "fit_arma",
    "fmax_scan",
    "hall_van_keilegom",
    "mcusum_search",
    "multivariate_scan",
    "robbins_scan",
    "sic_scan",
    "transition_scan",
    "welch_scan",
]
