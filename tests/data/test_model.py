import numpy as np
import pandas as pd
import pytest

from jaxcp import Model


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"trend": -1}, "trend must be at least 0"),
        ({"trend": True}, "trend must be a whole number"),
        ({"period": 0}, "period must be positive"),
        ({"period": "month"}, "choose from 'year'"),
        ({"period": 365.25}, "needs harmonics"),
        ({"harmonics": 2}, "needs a period"),
        ({"period": 12, "harmonics": 7}, "at most 6"),
        ({"changes": "mean"}, "changes='mean' is not available"),
        ({"changes": "slope"}, "add trend=1"),
        ({"changes": "season"}, "no period"),
        ({"changes": "covariates"}, "has none"),
        ({"changes": []}, "changes is empty"),
        ({"continuous": True}, "needs trend >= 1"),
        ({"trend": 1, "continuous": True, "changes": "level"}, "not 'level'"),
        ({"errors": "arma"}, "errors must be"),
        ({"errors": (1, -1)}, "at least 0"),
        ({"min_size": 0.5}, "fraction below 0.5"),
        ({"covariates": ["a", "b"]}, "text"),
        ({"covariates": [1, np.inf]}, "infinite"),
        ({"covariates": pd.DataFrame([[1, 2]], columns=["a", "a"])}, "repeated"),
    ],
)
def test_a_bad_model_is_refused(options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        Model(**options)


def test_a_model_keeps_its_own_copy_of_the_covariates():
    flow = np.arange(3.0)
    model = Model(covariates=flow, changes="x0", errors=(0, 0), min_size=5.0)
    flow[0] = 9
    assert model.covariates.x0.tolist() == [0, 1, 2]
    assert repr(model) == "Model(covariates=['x0'], changes=('x0',), errors='iid', min_size=5)"
