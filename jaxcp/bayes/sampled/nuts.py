"""Run NUTS on a change model, and judge the run."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from numpyro.infer import NUTS
from numpyro.infer.util import potential_energy

from jaxcp.bayes.grid_posterior import GridPosterior, one_change
from jaxcp.bayes.request import Request
from jaxcp.bayes.sampled.model import ChangeModel, make_change_model
from jaxcp.resampling.seeds import seed_key
from jaxcp.runtime.programs import program
from jaxcp.warnings import SamplingWarning, warn

_TARGET_ACCEPTANCE = 0.9
_MOST_R_HAT = 1.01
_LEAST_ESS = 400


def solve_by_nuts(request: Request) -> GridPosterior:
    """Average the probability of each split, given the parameters, over the draws."""
    with jax.enable_x64():
        model = make_change_model(request)
    keys = jax.random.split(seed_key(request.words), request.chains)
    log_weights, trace = _sample(model, keys, warmup=request.warmup, draws=request.draws)
    stats = trace["stats"]
    # The rarer outcome's probability keeps its precision where the other rounds to 1.
    rarer = np.exp(min(trace["log_null"], trace["log_change"], key=np.max))
    error = 0.0
    if rarer.std() > 0:
        error = rarer.std() / np.sqrt(_effective_size(rarer / rarer.std()))
    diagnostics = {
        "r_hat": float(np.max(split_gelman_rubin(trace["z"]))),
        "ess": _effective_size(trace["z"]),
        "divergences": int(stats["diverging"].sum()),
    }
    _warn_of_faults(**diagnostics)
    return one_change(
        log_weights,
        prob_change_se=float(error),
        draws=trace["draws"],
        sample_stats=stats,
        diagnostics=diagnostics,
    )


@program
def _sample(model: ChangeModel, keys: Array, *, warmup: int, draws: int) -> tuple[Array, Any]:
    """The log weights of the grid splits, and the chains.

    numpyro's MCMC driver compiles afresh for each run; this loop is compiled once for a shape.
    """
    rows = model.density.data.rows
    kernel = NUTS(
        potential_fn=partial(potential_energy, model, (), {}),
        target_accept_prob=_TARGET_ACCEPTANCE,
        adapt_mass_matrix=False,  # the warp has done that
    )

    def step(carry: tuple[Any, Array], index: Array) -> tuple[tuple[Any, Array], dict[str, Any]]:
        state, total = carry
        state = kernel.sample(state, (), {})
        log_probs = jax.nn.log_softmax(model.log_weights(state.z["z"]))
        record = {
            "z": state.z["z"],
            "log_null": log_probs[0],
            "log_change": logsumexp(log_probs[1:]),
            "draws": model.draw(state.z["z"], state.z["u"], log_probs),
            "stats": {
                "diverging": state.diverging,
                "energy": state.energy,
                "lp": -state.potential_energy,
                "acceptance_rate": state.accept_prob,
                "step_size": state.adapt_state.step_size,
                "n_steps": state.num_steps,
            },
        }
        return (state, jnp.where(index < warmup, total, jnp.logaddexp(total, log_probs))), record

    def chain(key: Array) -> tuple[Array, dict[str, Any]]:
        key, start_key = jax.random.split(key)
        start = jax.random.uniform(start_key, (model.density.size + 1,), minval=-2, maxval=2)
        state = kernel.init(key, warmup, {"z": start[1:], "u": start[0]})
        empty = jnp.full_like(rows.log_prior, -jnp.inf)
        (_, total), trace = lax.scan(step, (state, empty), jnp.arange(warmup + draws))
        return total, jax.tree.map(lambda values: values[warmup:], trace)

    totals, trace = lax.map(chain, keys)
    total = logsumexp(totals, axis=0)
    return rows.unpack_splits(total - total[0] - model.log_odds), trace


def _effective_size(chains: np.ndarray) -> float:
    """The least over coordinates. Antithetic chains give estimates above the number of draws."""
    total = chains.shape[0] * chains.shape[1]
    sizes = np.asarray(effective_sample_size(chains))
    return float(np.min(np.where(sizes <= 0, total, np.minimum(sizes, total))))


def _warn_of_faults(r_hat: float, ess: float, divergences: float) -> None:
    faults = []
    if not r_hat <= _MOST_R_HAT:
        faults.append(f"R-hat is {r_hat:.3f}")
    if not ess >= _LEAST_ESS:
        faults.append(f"the effective sample size is {ess:.0f}")
    if divergences:
        faults.append(f"{divergences} transitions diverged")
    if faults:
        warn(
            f"NUTS may not have converged: {', and '.join(faults)}; "
            "raise n_warmup and n_draws, or simplify the model",
            SamplingWarning,
        )
