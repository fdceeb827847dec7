"""`fit` behind scikit-learn's interface."""

import math
import warnings
from typing import Any, Self

import numpy as np
from torch import nn

from _grhmc_shared.encoding.columns import Columns
from _grhmc_shared.encoding.frames import as_frame
from _grhmc_shared.encoding.rows import read_terms
from torch_grhmc import SamplingWarning

from ._auto.targets import NUMBERS
from ._data.inputs import Inputs
from ._fit import fit
from ._inspection.network import Network, copied, perceptron
from ._inspection.size import measure
from ._result.fit import Fit, inside

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.utils import check_random_state, check_X_y
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "The estimators need the `sklearn` extra: pip install 'scikit-learn>=1.6'"
    ) from error

_TRIED = 100  # rows of an array, for any text


class _Estimator(BaseEstimator):
    def __init__(
        self,
        hidden: Any = (50,),
        *,
        prior: Any = None,
        prior_scale: float = 1.0,
        chains: int | None = None,
        draws: int | None = None,
        target_ess: float | None = None,
        max_seconds: float | None = None,
        random_state: Any = None,
    ) -> None:
        self.hidden, self.prior, self.prior_scale = hidden, prior, prior_scale
        self.chains, self.draws, self.target_ess = chains, draws, target_ess
        self.max_seconds, self.random_state = max_seconds, random_state

    def _sample(self, x: Any, y: Any, weights: Any, likelihood: Any, outputs: int) -> None:
        net, places = self.hidden, None
        if isinstance(x, np.ndarray):
            x, y, pooled, places = _pooled(x, y, weights)
        if not isinstance(net, str | nn.Module):
            width = len(Columns.of(x, fill=True).names) or x.shape[1]
            net = perceptron([width, *np.ravel(net).tolist(), outputs])
        options = {n: getattr(self, n) for n in ("chains", "draws", "target_ess", "max_seconds")}
        options |= {"weights": weights if places is None else pooled, "prior": self.prior}
        options["seed"] = int(check_random_state(self.random_state).randint(2**31))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", SamplingWarning)
            self.fit_ = fit(net, x, y, likelihood, self.prior_scale, progress=False, **options)
        if places is not None:
            _unpool(self.fit_, places, weights)
        for warning in caught:
            doubt = issubclass(warning.category, SamplingWarning)
            warnings.warn(
                str(warning.message),
                _NotConvergedWarning if doubt else warning.category,
                stacklevel=3,
            )

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "fit_")

    def _prediction(self, x: Any) -> Any:
        check_is_fitted(self)
        if inside(self.fit_).record.columns.levels:  # it finds the table's columns by name
            return self.fit_.predict(x)
        return self.fit_.predict(validate_data(self, x, reset=False, **self._checks))

    @property
    def _checks(self) -> dict[str, Any]:
        takes_gaps = isinstance(self.hidden, str)
        return {"dtype": np.float64, "ensure_all_finite": "allow-nan" if takes_gaps else True}

    def _weighty(self, x: Any, y: Any, weights: Any, **of_y: bool) -> tuple[Any, Any, Any]:
        """The rows whose weight is not zero."""
        x, y = self._validated(x, y, **of_y)
        if weights is None:
            return x, y, None
        weights = read_terms({"weights": weights}, range(len(y)))["weights"].numpy()
        return x[weights > 0], y[weights > 0], weights[weights > 0]

    def _validated(self, x: Any, y: Any, **of_y: bool) -> tuple[Any, Any]:
        """A table of plain numbers is an array, as in all of scikit-learn. Any other stays one."""
        self.__dict__.pop("fit_", None)
        has_text = isinstance(x, np.ndarray) and any(isinstance(v, str) for v in x[:_TRIED].flat)
        table = as_frame(x) if has_text or not isinstance(x, np.ndarray) else None
        if table is None or (
            all(k.kind in "biuf" for k in table.dtypes) and table.notna().all(axis=None)
        ):
            return validate_data(self, x, y, **self._checks, **of_y)  # type: ignore[no-any-return]
        validate_data(self, x, skip_check_array=True)
        return table, check_X_y(np.zeros((len(table), 1)), y, **of_y)[1]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = isinstance(self.hidden, str)
        return tags


def _pooled(x: Any, y: Any, weights: Any) -> tuple[Any, Any, Any, Any]:
    """Each distinct row once and in order, its summed weight, and the place of each given row.

    scikit-learn asks that weights and repeats give the very same predictions, so the same draws.
    """
    keys = np.nan_to_num(np.column_stack([x, y]), nan=np.inf)
    _, first, places = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    if weights is None and len(first) == len(x):
        return x, y, None, None
    return x[first], y[first], np.bincount(places.ravel(), weights), places.ravel()


def _unpool(result: Fit, places: Any, weights: Any) -> None:
    """Keep the rows as they were given, at those `places` among the ones that were fitted."""
    rows = inside(result).record.training.take(places)
    rows = rows._replace(terms=read_terms({"weights": weights}, places))
    inside(result).replace_rows(rows, rows=rows.rows)


class _NotConvergedWarning(SamplingWarning, ConvergenceWarning):
    """So that the filters of either library apply."""


class GRHMCRegressor(RegressorMixin, _Estimator):
    """A Bayesian network for numbers, with scikit-learn's interface.

    Args:
        hidden: The widths of a ReLU perceptron, a module of your own, or ``"auto"``, which also
            learns the prior and lets the noise follow the input.
        prior: As for :func:`fit`, like the next five.
        prior_scale: Multiplies the prior's width.
        chains: Independent runs.
        draws: For each chain.
        target_ess: Stop at this effective sample size.
        max_seconds: Stop at this time.
        random_state: As usual in scikit-learn.

    Attributes:
        fit_: The result of :func:`fit`.

    Examples:
        >>> model = nn_models.GRHMCRegressor((5,), draws=50, random_state=0)
        >>> mean, std = model.fit(x.numpy(), y.numpy()).predict([[1.0]], return_std=True)
        >>> mean.shape
        (1,)
    """

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Sample the posterior, given a table ``X`` and one or more columns ``y``."""
        X, y, weights = self._weighty(X, y, sample_weight, multi_output=True, y_numeric=True)
        likelihood = NUMBERS if isinstance(self.hidden, str) else "gaussian"
        self._sample(X, y.astype(np.float64), weights, likelihood, y[0].size)
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The predictive mean, and with `return_std` the standard deviation of a new y."""
        prediction = self._prediction(X)
        mean = prediction.mean.numpy()
        return (mean, prediction.std.numpy()) if return_std else mean


class GRHMCClassifier(ClassifierMixin, _Estimator):
    """As :class:`GRHMCRegressor`, for classes.

    A module of your own gives one output for each class, or a single one for two classes.

    Examples:
        >>> model = nn_models.GRHMCClassifier((5,), draws=50, random_state=0)
        >>> model.fit(x.numpy(), x[:, 0].numpy() > 0).predict([[1.5]]).tolist()
        [True]
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Sample the posterior, given a table ``X`` and labels ``y``."""
        X, y, weights = self._weighty(X, y, sample_weight)
        check_classification_targets(y)
        self.classes_, labels = np.unique(y, return_inverse=True)
        if len(self.classes_) < 2:
            raise ValueError("y holds only one class. A classifier needs at least two.")
        classes = outputs = len(self.classes_)
        if isinstance(self.hidden, nn.Module):
            rows = Inputs(Columns.of(X, fill=True).encode(X))
            outputs = math.prod(measure(Network(copied(self.hidden).eval()), rows, rows).shape)
        if outputs != classes and (outputs, classes) != (1, 2):
            raise ValueError(
                f"y has {classes} classes, but the module gives {outputs} outputs for each row. "
                f"Make its last layer {classes} wide."
            )
        self._sample(X, labels, weights, "categorical" if outputs > 1 else "bernoulli", classes)
        return self

    def predict_proba(self, X: Any) -> Any:
        """The probability of each class of ``classes_``, for each row."""
        chances = self._prediction(X).mean.numpy()
        return chances if chances.ndim > 1 else np.column_stack([1 - chances, chances])

    def predict(self, X: Any) -> Any:
        """The likeliest class of each row."""
        likeliest = self.predict_proba(X).argmax(1)
        return self.classes_[likeliest]
