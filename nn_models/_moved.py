"""Lets a pickle from an older release find its classes, under the names that they had then."""

import importlib
import sys
import types
from typing import Any

_MODULES = {
    "_network": "_inspection.network",
    "_front": "_inspection.front",
    "_likelihoods": "_model.likelihoods",
    "_priors": "_model.priors",
    "_target": "_model.target",
}
_NAMES = {"Reading": "OutputMeaning", "Front": "FrozenFront", "Own": "UserLikelihood"}


class _Moved(types.ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        home = _MODULES[self.__name__.rpartition(".")[2]]
        home = "_model.user_likelihood" if name == "Own" else home
        return getattr(importlib.import_module(f"nn_models.{home}"), _NAMES.get(name, name))


for _old in _MODULES:
    sys.modules[f"nn_models.{_old}"] = _Moved(f"nn_models.{_old}")
