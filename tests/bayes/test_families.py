"""A family is one class and one line in the table, and nothing else knows its name."""

import ast
from pathlib import Path

import numpy as np
import pytest
from compiles import finished, python
from numpyro import distributions as dist
from numpyro import handlers
from scipy import stats

import jaxcp
from jaxcp import Model
from jaxcp.bayes.families import FAMILIES
from jaxcp.bayes.families.base import make_family
from jaxcp.bayes.families.normal import LocationScale
from jaxcp.cli.parser import make_parser
from jaxcp.runtime import programs


class Logistic(LocationScale):
    def noise(self, shape):
        return dist.Logistic


@pytest.mark.slow
def test_a_new_family_is_one_class_and_one_line(monkeypatch):
    monkeypatch.setitem(FAMILIES, "logistic", f"{__name__}:Logistic")
    y = np.random.default_rng(0).logistic(np.repeat([10, 20], [40, 60]), 2)
    result = jaxcp.posterior(y, Model(errors="iid"), family="logistic")
    assert (result.family, result.method) == ("logistic", "nuts")
    assert result.prob_change > 0.99 and abs(result.split - 40) <= 2
    assert result.effects().lower[0] < 10 < result.effects().upper[0]

    data = result.to_arviz()
    scale = stats.logistic.fit(y - result.fitted)[1]
    assert float(data.posterior["sigma"].median()) == pytest.approx(scale, rel=0.05)
    draw = data.posterior.isel(chain=0, draw=0)
    mean = np.where(np.arange(100) < int(draw["split"]), *draw["coefficients"].to_numpy()[:, 0])
    expected = stats.logistic(mean, float(draw["sigma"][0])).logpdf(y)
    np.testing.assert_allclose(data.log_likelihood["y"][0, 0], expected)
    spread = float(data.posterior_predictive["y"][..., 60:].std())
    assert spread == pytest.approx(stats.logistic(0, scale).std(), rel=0.1)

    assert handlers.seed(jaxcp.bayes.generative_model(y, family="logistic"), 0)(y) is None
    assert make_parser().parse_args(["compare", "nile", "--family", "logistic"]).family
    with pytest.raises(ValueError, match="no exact posterior for family='logistic'"):
        jaxcp.posterior(y, family="logistic", method="exact")


def test_nothing_branches_on_a_family():
    names, found = {*FAMILIES, "custom"}, []
    classes = {kind.__name__ for name in FAMILIES for kind in type(make_family(name)).__mro__[:-2]}
    for path in Path(jaxcp.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Compare) and "family" in ast.unparse(node):
                used = {a.value for a in ast.walk(node) if isinstance(a, ast.Constant)} & names
            elif isinstance(node, ast.Call) and ast.unparse(node.func) == "isinstance":
                used = {a.id for a in ast.walk(node) if isinstance(a, ast.Name)} & classes
            else:
                continue
            found += [f"{path.name}:{node.lineno}"] * bool(used)
    assert found == []


def test_the_disk_cache_tells_families_apart():
    assert len({str(programs._describe(make_family(name))) for name in FAMILIES}) == len(FAMILIES)


@pytest.mark.slow
def test_an_exact_posterior_does_not_import_numpyro():
    code = (
        "import sys, jaxcp\n"
        "for family in ('normal', 'poisson', 'markov'):\n"
        "    jaxcp.posterior([0, 1, 0, 0, 1, 0, 2, 1, 2, 2, 1, 2], family=family)\n"
        "print('numpyro' in sys.modules)"
    )
    assert finished(python("-c", code))[0].strip() == "False"
