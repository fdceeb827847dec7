"""The tables of `benchmarks.tables`, each as numbered splits into training and test rows."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn import datasets
from sklearn.model_selection import StratifiedKFold


class Split(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    x_test: np.ndarray
    y_test: np.ndarray


class Table(NamedTuple):
    splits: int
    seconds: float  # our budget for each


SMALL = ("boston", "concrete", "energy", "yacht", "wine_red")
CLASSES = ("breast_cancer", "wine_cultivar", "wine_good")
TABLES = {
    **dict.fromkeys(SMALL, Table(20, 15)),
    **dict.fromkeys(("kin8nm", "power"), Table(5, 60)),
    "friedman": Table(3, 15),
    "airfoil": Table(1, 120),
    **dict.fromkeys(CLASSES, Table(5, 15)),
}


def _read(path: Path) -> tuple[np.ndarray, np.ndarray]:
    table = pd.read_csv(path).to_numpy(float)
    return table[:, :-1], table[:, -1]


def _classes(name: str, folder: Path) -> tuple[np.ndarray, np.ndarray]:
    if name == "wine_good":
        x, quality = _read(folder / "uci" / "wine_red.csv")
        return x, (quality >= 6).astype(int)
    load = datasets.load_wine if name == "wine_cultivar" else datasets.load_breast_cancer
    return load(return_X_y=True)


def split_of(name: str, number: int, folder: Path) -> Split:
    if name == "airfoil":  # in standardised units, as its published figures are
        (x, y), (x_test, y_test) = (_read(folder / f"airfoil_{p}.csv") for p in ("train", "test"))
        return Split(x, (y - y.mean()) / y.std(), x_test, (y_test - y.mean()) / y.std())
    if name == "friedman":  # five inputs matter, and 25 are idle
        x, y = datasets.make_friedman1(2300, 30, noise=1.0, random_state=number)
        return Split(x[:300], y[:300], x[300:], y[300:])
    if name in CLASSES:
        x, y = _classes(name, folder)
        folds = StratifiedKFold(TABLES[name].splits, shuffle=True, random_state=0).split(x, y)
        training, test = list(folds)[number]
    else:  # Gal's splits
        x, y = _read(folder / "uci" / f"{name}.csv")
        random = np.random.RandomState(1)
        order = [random.permutation(len(y)) for _ in range(number + 1)][-1]
        training, test = np.split(order, [round(0.9 * len(y))])
    return Split(x[training], y[training], x[test], y[test])
