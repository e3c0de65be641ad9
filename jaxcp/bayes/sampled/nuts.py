"""Run NUTS on a change model, and judge the run."""

from functools import partial
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from numpyro.infer import NUTS
from numpyro.infer.util import ParamInfo

from jaxcp.bayes.grid_posterior import GridPosterior, on_grid, one_change
from jaxcp.bayes.request import Request
from jaxcp.bayes.sampled.model import ChangeModel, make_change_model, sampled_length, with_warp
from jaxcp.kernels.numerics import Timeline
from jaxcp.resampling.seeds import as_key
from jaxcp.runtime import devices, notices, paced, program
from jaxcp.warnings import SamplingWarning, warn

# Above numpyro's 0.8, which trades longer paths for fewer divergences.
_TARGET_ACCEPTANCE = 0.9
# The customary limits, as in Stan and arviz: R-hat of 1.01, and 100 draws for each of four chains.
_MOST_R_HAT, _LEAST_ESS = 1.01, 400
_MOST_STEPS = 256


def solve_by_nuts(request: Request) -> GridPosterior:
    """Average the probability of each split, given the parameters, over the draws."""
    blank = make_change_model(request, sampled_length(request))
    sizes = {"size": blank.density.size, "chains": request.chains, "warmup": request.warmup}

    def begin() -> list[Any]:
        starts = [_begin(request.key, chain, **sizes) for chain in range(request.chains)]
        # A call that takes no step compiles the sampler while the warp is fitted.
        _advance(blank, starts[0], np.zeros(len(blank.warp.block)), 0, 0, warmup=request.warmup)
        return starts

    model, starts = devices.side_by_side(partial(with_warp, blank), begin)
    steps = request.chains * (1 + request.warmup + request.draws)
    with notices.progress_bar(None, steps, "steps") as bar:
        found = devices.on_workers(partial(_chain, model, request, bar), starts)
        totals, chains = zip(*found, strict=True)
    trace = jax.tree.map(lambda *a: np.stack(a), *chains)
    total = np.logaddexp.reduce(totals)
    seen, stats = request.prepared.design.observed, trace["stats"]
    # The rarer outcome's probability keeps its precision where the other rounds to 1.
    rarer = np.exp(min(trace["log_null"], trace["log_change"], key=np.max))
    error = rarer.std() / np.sqrt(_effective_size(rarer / rarer.std())) if rarer.std() > 0 else 0
    diagnostics = {
        "r_hat": float(np.max(split_gelman_rubin(trace["z"]))),
        "ess": _effective_size(trace["z"]),
        "divergences": int(stats["diverging"].sum()),
    }
    _warn_of_faults(**diagnostics)
    return one_change(
        on_grid(total - total[0] - model.log_odds, seen, fill=-np.inf),
        prob_change_se=float(error),
        draws=trace["draws"],
        sample_stats=stats,
        diagnostics=diagnostics,
    )


def _chain(model: ChangeModel, request: Request, bar: Any, state: Any) -> tuple[np.ndarray, Any]:
    """The log of each packed split's probability summed over the kept draws, and those draws."""
    total, records, warmup = np.full(len(model.warp.block), -np.inf), [], request.warmup
    for steps in paced(range(-1, warmup + request.draws), 4, _MOST_STEPS):
        state, total, record = _advance(model, state, total, steps[0], len(steps), warmup=warmup)
        records.append(jax.tree.map(itemgetter(slice(len(steps))), record))
        bar.update(len(steps))
    return total, jax.tree.map(lambda *a: np.concatenate(a)[-request.draws :], *records)


def _sampler(potential: Any, key: Array, sites: dict[str, Array], warmup: int) -> tuple[NUTS, Any]:
    """The kernel, and its state at `sites` but for the potential and its gradient."""
    # The warp has done the work of a mass matrix.
    settings = {"target_accept_prob": _TARGET_ACCEPTANCE, "adapt_mass_matrix": False}
    kernel = NUTS(potential_fn=potential, **settings)
    return kernel, kernel.init(key, warmup, ParamInfo(sites, jnp.zeros(()), sites))


@partial(program, effort=0)
def _begin(seed: Array, chain: Array, *, size: int, chains: int, warmup: int) -> Any:
    key, start_key = jax.random.split(jax.random.split(as_key(seed), chains)[chain])
    # Stan's and numpyro's range of starting points.
    start = jax.random.uniform(start_key, (size + 1,), minval=-2, maxval=2)
    return _arrays(_sampler(jnp.sum, key, {"z": start[1:], "u": start[0]}, warmup)[1])


def _arrays(state: Any) -> list[Array]:
    """A state as plain arrays, which can leave a program."""
    leaves = map(jnp.asarray, jax.tree.leaves(state))
    return [jax.random.key_data(a) if _is_key(a) else a for a in leaves]


def _is_key(a: Any) -> bool:
    return jnp.issubdtype(jnp.asarray(a).dtype, jax.dtypes.prng_key)


@program
def _advance(
    model: ChangeModel, arrays: Any, total: Array, first: Array, count: Array, *, warmup: int
) -> tuple[list[Array], Array, Any]:
    """Take `count` steps from number `first`. Step -1 only evaluates the starting point.

    numpyro's MCMC driver compiles afresh for each run, and cannot be stopped; this loop can.
    """
    sites = {"z": jnp.zeros(model.density.size), "u": jnp.zeros(())}
    potential = jax.jit(model.potential, inline=True)  # so that it is traced once
    any_key = as_key(jnp.zeros(2, jnp.uint32))
    kernel, blank = _sampler(lambda at: potential(at)[0], any_key, sites, warmup)
    leaves, tree = jax.tree.flatten(blank)
    given = (as_key(a) if _is_key(b) else a for a, b in zip(arrays, leaves, strict=True))
    start = jax.tree.unflatten(tree, given)

    def step(carried: tuple[Any, Array], i: Array) -> tuple[tuple[Any, Array], dict[str, Any]]:
        state, total = carried
        state = lax.cond(first + i < 0, lambda: state, lambda: kernel.sample(state, (), {}))
        (energy, log_probs), gradient = jax.value_and_grad(potential, has_aux=True)(state.z)
        state = state._replace(potential_energy=energy, z_grad=gradient)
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
        total = jnp.where(first + i < warmup, total, jnp.logaddexp(total, log_probs))
        return (state, total), record

    (state, total), records = Timeline(count, _MOST_STEPS).run(step, (start, total))
    return _arrays(state), total, records


def _effective_size(chains: np.ndarray) -> float:
    """The least over coordinates. Antithetic chains give estimates above the number of draws."""
    total = chains.shape[0] * chains.shape[1]
    sizes = np.asarray(effective_sample_size(chains))
    return float(np.min(np.where(sizes <= 0, total, np.minimum(sizes, total))))


def _warn_of_faults(r_hat: float, ess: float, divergences: float) -> None:
    checks = {
        f"R-hat is {r_hat:.3f}": r_hat <= _MOST_R_HAT,
        f"the effective sample size is {ess:.0f}": ess >= _LEAST_ESS,
        f"{divergences} transitions diverged": not divergences,
    }
    if faults := [fault for fault, passed in checks.items() if not passed]:
        warn(
            f"NUTS may not have converged: {', and '.join(faults)}; "
            "raise n_warmup and n_draws, or simplify the model",
            SamplingWarning,
        )
