"""What people fit to a table instead. Each gives a distribution (members, test rows) of y.

Those for numbers get a standardised x and y.
"""

from typing import Any

import numpy as np
import torch
from sklearn.model_selection import train_test_split
from torch import Tensor
from torch.distributions import Categorical, MultivariateNormal, Normal
from torch.nn.functional import softplus

_GP_ROWS = 2000  # its cost is their cube
_MEMBERS, _UNITS, _STEPS, _BATCH = 5, 50, 3000, 100


def _normal(mean: Any, scale: Any) -> Normal:
    return Normal(torch.as_tensor(mean)[None], torch.as_tensor(scale)[None])


def _catboost(kind: str, seed: int) -> Any:
    import catboost  # noqa: PLC0415

    quiet = {"verbose": False, "allow_writing_files": False, "thread_count": 1}
    return getattr(catboost, kind)(random_seed=seed, **quiet)


def catboost(x: np.ndarray, y: np.ndarray, x_test: np.ndarray, seed: int) -> Normal:
    """At its defaults, with a noise scale from a fit that held a fifth of the rows out."""
    x_fit, x_held, y_fit, y_held = train_test_split(x, y, test_size=0.2, random_state=seed)
    errors = _catboost("CatBoostRegressor", seed).fit(x_fit, y_fit).predict(x_held) - y_held
    mean = _catboost("CatBoostRegressor", seed).fit(x, y).predict(x_test)
    return _normal(mean, np.full_like(mean, np.sqrt(np.mean(errors**2))))


def ngboost(x: np.ndarray, y: np.ndarray, x_test: np.ndarray, seed: int) -> Normal:
    """Stopped early on a fifth of the rows, as its guide advises."""
    from ngboost import NGBRegressor  # noqa: PLC0415

    x_fit, x_held, y_fit, y_held = train_test_split(x, y, test_size=0.2, random_state=seed)
    model = NGBRegressor(n_estimators=1000, learning_rate=0.03, verbose=False, random_state=seed)
    model.fit(x_fit, y_fit, x_held, y_held, early_stopping_rounds=30)
    found = model.pred_dist(x_test, max_iter=model.best_val_loss_itr + 1).params
    return _normal(found["loc"], found["scale"])


def gaussian_process(x: Any, y: Any, x_test: Any, seed: int) -> Normal:
    """Matern 5/2 with a length for each input, by marginal likelihood on up to 1,000 rows."""
    x, y, x_test = torch.tensor(x[:_GP_ROWS]), torch.tensor(y[:_GP_ROWS]), torch.tensor(x_test)
    logs = torch.tensor([*[1.0] * x.shape[1], 0.0, -1.5], dtype=torch.float64, requires_grad=True)

    def kernel(a: Tensor, b: Tensor, noise: bool) -> Tensor:
        lengths, size, scale = logs.clamp(-7, 7).exp().split([x.shape[1], 1, 1])
        distance = 5**0.5 * torch.cdist(a / lengths, b / lengths)
        values = size**2 * (1 + distance + distance**2 / 3) * torch.exp(-distance)
        return values + (scale**2 + 1e-6 * size**2) * torch.eye(len(a)) if noise else values

    optimizer = torch.optim.LBFGS([logs], max_iter=25, line_search_fn="strong_wolfe")
    few, targets = x[: _GP_ROWS // 2], y[: _GP_ROWS // 2]

    def loss() -> Tensor:
        optimizer.zero_grad()
        prior = MultivariateNormal(0 * targets, kernel(few, few, True), validate_args=False)
        value = -prior.log_prob(targets) / len(few)
        value.backward()
        return value

    optimizer.step(loss)
    with torch.no_grad():
        across = kernel(x, x_test, False)
        weights = torch.linalg.solve(kernel(x, x, True), across)
        variance = kernel(x_test, x_test, True).diagonal() - (weights * across).sum(0)
        return _normal(y @ weights, variance.sqrt())


def ensemble(x: Any, y: Any, x_test: Any, seed: int) -> Normal:
    """Five networks with two hidden layers and a noise output, trained side by side. Each is kept
    at its best on its own tenth of the rows."""
    torch.manual_seed(seed)
    x, y, x_test = (torch.tensor(values).float() for values in (x, y, x_test))
    shapes = (x.shape[1], _UNITS), (_UNITS, _UNITS), (_UNITS, 2)
    layers = [torch.randn(_MEMBERS, a + 1, b).div(a**0.5).requires_grad_() for a, b in shapes]

    def predict(layers: list[Tensor], rows: Tensor) -> Normal:
        for number, layer in enumerate(layers):
            rows = torch.baddbmm(layer[:, :1], rows.relu() if number else rows, layer[:, 1:])
        return Normal(rows[..., 0], softplus(rows[..., 1]) + 1e-3, validate_args=False)

    order = torch.rand(_MEMBERS, len(y)).argsort()
    held, training = order.tensor_split([len(y) // 10], 1)
    optimizer = torch.optim.AdamW(layers, weight_decay=0.05)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.01, _STEPS, pct_start=0.1)
    best, kept = torch.full((_MEMBERS,), -torch.inf), [layer.detach().clone() for layer in layers]
    for step in range(1, _STEPS + 1):
        rows = training[:, torch.randint(training.shape[1], (_BATCH,))]
        optimizer.zero_grad()
        predict(layers, x[rows]).log_prob(y[rows]).mean().neg().backward()
        optimizer.step()
        schedule.step()
        with torch.no_grad():
            if step % 50 == 0:
                score = predict(layers, x[held]).log_prob(y[held]).mean(1)
                for old, new in zip(kept, layers, strict=True):
                    old[score > best] = new[score > best]
                best = best.maximum(score)
    found = predict(kept, x_test.expand(_MEMBERS, -1, -1))
    return Normal(found.loc.double(), found.scale.double())


def catboost_classifier(x: Any, y: Any, x_test: Any, seed: int) -> Categorical:
    chances = _catboost("CatBoostClassifier", seed).fit(x, y).predict_proba(x_test)
    return Categorical(torch.tensor(chances)[None])


def logistic(x: Any, y: Any, x_test: Any, seed: int) -> Categorical:
    from sklearn.linear_model import LogisticRegressionCV  # noqa: PLC0415

    model = LogisticRegressionCV(Cs=20, scoring="neg_log_loss", max_iter=1000).fit(x, y)
    return Categorical(torch.tensor(model.predict_proba(x_test))[None])


FOR_NUMBERS = {
    "CatBoost": catboost,
    "NGBoost": ngboost,
    "Gaussian process": gaussian_process,
    "ensemble of five": ensemble,
}
FOR_CLASSES = {"CatBoost": catboost_classifier, "logistic regression": logistic}
