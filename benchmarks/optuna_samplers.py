"""CBOSampler against Optuna's random, TPE and CMA-ES samplers, all with their defaults.

The samplers are ranked by their best value on each task and seed, after 100 trials and after 300.
"""

import argparse
import math
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from itertools import product
from typing import Any

import cocoex
import numpy as np
import optuna
import torch
from common import table
from scipy.stats import rankdata
from sklearn import datasets
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import SGDClassifier
from sklearn.metrics import hinge_loss, mean_squared_error, zero_one_loss
from sklearn.model_selection import KFold
from sklearn.neighbors import KNeighborsRegressor
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC, SVR
from sklearn.tree import DecisionTreeRegressor
from threadpoolctl import threadpool_limits

from torch_cbo.optuna import CBOSampler

Trial = optuna.Trial
STOPS = (100, 300)
SAMPLERS: dict[str, Callable[..., Any]] = {
    "CBOSampler": CBOSampler,
    "TPE": optuna.samplers.TPESampler,
    "CMA-ES": partial(optuna.samplers.CmaEsSampler, warn_independent_sampling=False),
    "random": optuna.samplers.RandomSampler,
}
DATA: dict[str, Callable[[], Any]] = {
    "digits": partial(datasets.load_digits, return_X_y=True),
    "cancer": partial(datasets.load_breast_cancer, return_X_y=True),
    "diabetes": partial(datasets.load_diabetes, return_X_y=True),
    "friedman": partial(datasets.make_friedman1, 300, noise=1, random_state=0),
}


@cache
def folds(name: str) -> list[list[np.ndarray]]:
    x, y = DATA[name]()
    x, y = StandardScaler().fit_transform(x[:450]), y[:450]
    return [[x[a], y[a], x[b], y[b]] for a, b in KFold(3, shuffle=True, random_state=0).split(x)]


def validated(
    model: Any, data: str, loss: Callable[..., float] = mean_squared_error, by: str = "predict"
) -> float:
    return float(np.mean([loss(v, getattr(model.fit(x, y), by)(u)) for x, y, u, v in folds(data)]))


def log(trial: Trial, name: str, low: float, high: float) -> float:
    return trial.suggest_float(name, low, high, log=True)


def svc(data: str, trial: Trial) -> float:
    kernel = trial.suggest_categorical("kernel", ["poly", "rbf", "sigmoid"])
    scales = {"C": log(trial, "C", 1e-3, 1e3), "gamma": log(trial, "gamma", 1e-6, 10)}
    model = SVC(kernel=kernel, coef0=trial.suggest_float("coef0", -1, 2), max_iter=2000, **scales)
    return validated(model, data, zero_one_loss)


def svr(data: str, trial: Trial) -> float:
    scales = {"C": log(trial, "C", 1e-2, 1e4), "gamma": log(trial, "gamma", 1e-5, 10)}
    return validated(SVR(epsilon=log(trial, "epsilon", 1e-2, 1e2), max_iter=2000, **scales), data)


def tree(data: str, trial: Trial) -> float:
    model = DecisionTreeRegressor(
        max_depth=trial.suggest_int("max_depth", 1, 16),
        min_samples_leaf=trial.suggest_int("min_samples_leaf", 1, 64, log=True),
        max_features=trial.suggest_float("max_features", 0.1, 1),
        ccp_alpha=log(trial, "ccp_alpha", 1e-3, 1e3),
        splitter=trial.suggest_categorical("splitter", ["best", "random"]),
        random_state=0,
    )
    return validated(model, data)


def sgd(data: str, trial: Trial) -> float:
    model = SGDClassifier(
        penalty="elasticnet",
        alpha=log(trial, "alpha", 1e-7, 1),
        l1_ratio=trial.suggest_float("l1_ratio", 0, 1),
        eta0=log(trial, "eta0", 1e-5, 10),
        learning_rate=trial.suggest_categorical("learning_rate", ["constant", "invscaling", "optimal"]),
        max_iter=trial.suggest_int("max_iter", 2, 30),
        tol=None,
        random_state=0,
    )
    return validated(model, data, hinge_loss, "decision_function")


def with_scaled_features(model: Any, data: str, trial: Trial) -> float:
    scales = np.array([log(trial, f"scale_{k}", 1e-2, 3) for k in range(10)])
    errors = [
        mean_squared_error(v, model.fit(x * scales, y).predict(u * scales)) for x, y, u, v in folds(data)
    ]
    return float(np.mean(errors))


def ridge(data: str, trial: Trial) -> float:
    return with_scaled_features(KernelRidge(log(trial, "alpha", 1e-5, 10), kernel="rbf"), data, trial)


def neighbours(data: str, trial: Trial) -> float:
    weights = trial.suggest_categorical("weights", ["uniform", "distance"])
    model = KNeighborsRegressor(trial.suggest_int("k", 1, 50), weights=weights, algorithm="brute")
    return with_scaled_features(model, data, trial)


def bbob(function: int, dim: int, integers: int, trial: Trial) -> float:
    x = [trial.suggest_float(f"x{k}", -5, 5, step=1 if k < integers else None) for k in range(dim)]
    return float(cocoex.BareProblem("bbob", function, dim, 1)(np.array(x)))


def branin(trial: Trial) -> float:
    x, y = trial.suggest_float("x", -5, 10), trial.suggest_float("y", 0, 15)
    valley = y - 5.1 * x**2 / (4 * math.pi**2) + 5 * x / math.pi - 6
    return valley**2 + 10 * (1 - 1 / (8 * math.pi)) * math.cos(x) + 10


REPORTED = {
    "SVC on digits, 4 parameters": partial(svc, "digits"),
    "SVR on diabetes, 3": partial(svr, "diabetes"),
    "a tree on diabetes, 5": partial(tree, "diabetes"),
    "SGDClassifier on breast cancer, 5": partial(sgd, "cancer"),
    "kernel ridge with a scale for each feature, 11": partial(ridge, "friedman"),
    "rotated Rosenbrock, 6": partial(bbob, 9, 6, 0),
    "sharp ridge, 8, half of them stepped": partial(bbob, 13, 8, 4),
    "rotated Rastrigin, 5": partial(bbob, 15, 5, 0),
}
TO_TUNE_ON = {
    "SVC on breast cancer": partial(svc, "cancer"),
    "a tree on Friedman's problem": partial(tree, "friedman"),
    "neighbours on diabetes": partial(neighbours, "diabetes"),
    "Branin": branin,
    "Schaffer": partial(bbob, 17, 5, 2),
    "Gallagher": partial(bbob, 21, 4, 0),
}


def best_values(case: tuple[str, int, str]) -> list[float]:
    task, seed, sampler = case
    warnings.simplefilter("ignore")
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    torch.set_num_threads(1)
    study = optuna.create_study(sampler=SAMPLERS[sampler](seed=seed))
    with threadpool_limits(1):
        study.optimize((REPORTED | TO_TUNE_ON)[task], n_trials=STOPS[-1])
    return [min(trial.value for trial in study.trials[:stop]) for stop in STOPS]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--validate", action="store_true", help="other tasks and seeds, to tune on")
    parser.add_argument("--seeds", type=int, default=5, help="how many")
    parser.add_argument("--workers", type=int, help="processes; one for each core if not given")
    args = parser.parse_args()
    tasks, first = (TO_TUNE_ON, 100) if args.validate else (REPORTED, 0)
    with ProcessPoolExecutor(args.workers) as pool:
        values = list(pool.map(best_values, product(tasks, range(first, first + args.seeds), SAMPLERS)))
    ranks = rankdata(np.reshape(values, (len(tasks), args.seeds, len(SAMPLERS), -1)), axis=2).mean(1)
    rows = zip([*tasks, "mean"], [*ranks, ranks.mean(0)], strict=True)
    table(
        ["mean rank after 100; 300 trials", *SAMPLERS],
        ([task, *("; ".join(f"{rank:.2f}" for rank in pair) for pair in row)] for task, row in rows),
    )
