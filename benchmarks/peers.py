"""The other optimizers, each through its own interface."""

import copy
import logging
from typing import Any

import torch
import torch.nn.functional as F
from cbx.dynamics import CBO
from cbx.utils import resampling, torch_utils
from common import Trainer
from evotorch import Problem
from evotorch.algorithms import PGPE
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters

logging.getLogger("evotorch").setLevel(logging.WARNING)


class _Losses:
    """Scores rows of weights on the current batch with CBXpy's torch helper, which is a bare vmap.

    A loop over that helper is faster for convolutions, so `loop=None` takes it for those.
    """

    def __init__(self, model: nn.Module, loop: bool | None = None) -> None:
        self.batch: tuple[Tensor, ...] = ()
        self._model, self._layout = model, torch_utils.get_param_properties([model])
        self._loop = any(isinstance(m, nn.Conv2d) for m in model.modules()) if loop is None else loop
        if self._loop:
            self._model = copy.deepcopy(model)

    def __call__(self, weights: Tensor) -> Tensor:
        arguments = (*self.batch, F.cross_entropy, self._model)
        if self._loop:
            return torch.stack([torch_utils.eval_loss(*arguments, row, self._layout) for row in weights])
        return torch_utils.eval_losses(*arguments, weights, self._layout)


def _dynamic(losses: _Losses, start: Tensor, **settings: Any) -> Any:
    dynamic = torch_utils.to_torch_dynamic(CBO)(
        lambda weights: losses(weights[0])[None],
        f_dim="3D",
        x=start[None],
        noise="anisotropic",
        verbosity=0,
        check_f_dims=False,
        track_args={"names": []},
        **{"dt": 0.1, "sigma": 0.1, **settings},
    )
    dynamic.alpha = torch.tensor([[50.0]])
    return dynamic


def _initialisations(model: nn.Module, n: int) -> Tensor:
    models = [copy.deepcopy(model) for _ in range(n)]
    for module in (module for twin in models for module in twin.modules()):
        getattr(module, "reset_parameters", lambda: None)()
    return torch.stack([parameters_to_vector(twin.parameters()).detach() for twin in models])


def cbxpy_bare(model: nn.Module, n: int = 100, loop: bool = False, **settings: Any) -> Trainer:
    """Its step and nothing else: no schedule for alpha, no resampling."""
    losses = _Losses(model, loop)
    dynamic = _dynamic(losses, _initialisations(model, n), **settings)

    def step(x: Tensor, y: Tensor, factor: float) -> None:
        losses.batch = x, y
        dynamic.step()

    return Trainer(step)


def cbxpy_notebook(model: nn.Module) -> Trainer:
    """The settings of CBXpy's MNIST notebook."""
    losses = _Losses(model)
    resample = resampling.resampling([resampling.loss_update_resampling(wait_thresh=40)])
    dynamic = _dynamic(losses, _initialisations(model, 50), post_process=resample)
    schedule = torch_utils.effective_sample_size(maximum=1e7, name="alpha")

    def step(x: Tensor, y: Tensor, factor: float) -> None:
        losses.batch = x, y
        dynamic.step()
        schedule.update(dynamic)

    return Trainer(step, lambda: vector_to_parameters(dynamic.best_particle[0].clone(), model.parameters()))


def cbxpy_tuned(model: nn.Module, n: int, noise: float) -> Trainer:
    """CBXpy made to do what we do: a strong drift, fresh noise at every step, and annealing."""
    losses, center = _Losses(model), parameters_to_vector(model.parameters()).detach()
    dynamic = _dynamic(losses, center + noise * torch.randn(n, len(center)), dt=1.0, lamda=0.9, sigma=0.1)
    schedule = torch_utils.effective_sample_size(eta=0.4, maximum=1e4, name="alpha")

    def step(x: Tensor, y: Tensor, factor: float) -> None:
        losses.batch = x, y
        dynamic.step()
        dynamic.x.add_(torch.randn_like(dynamic.x), alpha=noise * factor)
        schedule.update(dynamic)

    return Trainer(step, lambda: vector_to_parameters(dynamic.consensus[0, 0].clone(), model.parameters()))


def pgpe(model: nn.Module, n: int, lr: float, noise: float) -> Trainer:
    """EvoTorch's PGPE, with Adam on the same schedule as ours."""
    losses, center = _Losses(model), parameters_to_vector(model.parameters()).detach()
    problem = Problem("min", losses, solution_length=len(center), initial_bounds=(-1, 1), vectorized=True)
    searcher = PGPE(
        problem,
        popsize=n,
        center_init=center,
        stdev_init=noise,
        center_learning_rate=lr,
        stdev_learning_rate=0.1,
        optimizer="adam",
    )

    def step(x: Tensor, y: Tensor, factor: float) -> None:
        losses.batch = x, y
        searcher.optimizer.param_groups[0]["lr"] = lr * factor
        searcher.step()

    return Trainer(
        step,
        lambda: vector_to_parameters(torch.tensor(searcher.status["center"].tolist()), model.parameters()),
    )


def adam(model: nn.Module, lr: float = 3e-3, smoothing: float = 0) -> Trainer:
    optimizer = torch.optim.Adam(model.parameters())

    def step(x: Tensor, y: Tensor, factor: float) -> None:
        optimizer.param_groups[0]["lr"] = lr * factor
        optimizer.zero_grad()
        F.cross_entropy(model(x), y, label_smoothing=smoothing).backward()
        optimizer.step()

    return Trainer(step)
