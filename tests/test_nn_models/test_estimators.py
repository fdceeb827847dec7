"""The scikit-learn estimators."""

import numpy as np
import pytest
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler
from sklearn.utils.estimator_checks import check_estimator
from support import randn
from torch import nn

from nn_models import GRHMCClassifier, GRHMCRegressor

pytestmark = pytest.mark.filterwarnings("ignore::torch_grhmc.SamplingWarning")
X = randn(80, 2, seed=0).numpy()
Y = 2 * X[:, 0] - X[:, 1] + 0.3 * randn(80, seed=1).numpy()


@pytest.mark.slow
@pytest.mark.parametrize("kind", [GRHMCRegressor, GRHMCClassifier])
def test_scikit_learns_own_checks(kind):
    check_estimator(kind(hidden=(3,), chains=2, draws=20, random_state=0))


@pytest.mark.quick(kind=GRHMCRegressor)
@pytest.mark.parametrize("kind", [GRHMCRegressor, GRHMCClassifier])
def test_sample_weights_are_repeated_rows(kind):
    weights, y = np.arange(80) % 3, Y if kind is GRHMCRegressor else Y > 0
    first, second = (kind(hidden=(), chains=2, draws=20, random_state=0) for _ in range(2))
    first.fit(X[::-1], y[::-1], sample_weight=weights[::-1])
    second.fit(X.repeat(weights, 0), y.repeat(weights))
    assert first.fit_.posterior == second.fit_.posterior
    assert np.array_equal(second.fit_.posterior.attrs["x"], X.repeat(weights, 0))


@pytest.mark.slow  # the quick tests pickle an estimator, and fit one in this process
def test_in_a_pipeline_in_two_processes():
    model = make_pipeline(MinMaxScaler(), GRHMCRegressor(hidden=(), draws=100, random_state=0))
    assert cross_val_score(model, X, Y, cv=2, n_jobs=2).min() > 0.95
    assert model.fit(X, Y).predict(X, return_std=True)[1].mean() == pytest.approx(0.3, rel=0.25)


def test_a_module_with_too_many_outputs():
    with pytest.raises(ValueError, match="2 classes, but the module gives 3"):
        GRHMCClassifier(nn.Linear(2, 3)).fit(X, Y > 0)


@pytest.mark.parametrize("outputs", [1, 2])
def test_a_module_and_named_classes(outputs):
    labels = ["low" if y < 0 else "high" for y in Y]
    model = GRHMCClassifier(nn.Linear(2, outputs), draws=100, random_state=0).fit(X, labels)
    assert list(model.classes_) == ["high", "low"]
    assert model.score(X, labels) > 0.9
    assert model.predict_proba(X).sum(1) == pytest.approx(1)
