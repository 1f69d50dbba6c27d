"""Tasks of other kinds than those of tasks.py. The step-size rule was not tuned on them. For adapt.py."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from tasks import Task
from torch import Tensor, nn


def _on_rows(params: list[Tensor], loss: Callable[[Tensor], Tensor], batch: int = 64) -> Task:
    """`loss` takes the numbers of rows. Of 4,000 rows, the last 1,000 are held out."""
    return Task(
        params, lambda: (torch.randint(3000, (batch,)),), loss, lambda: loss(torch.arange(3000, 4000)), 300
    )


def _quantile(data: str) -> Task:
    """The pinball loss of the ninth decile, under noise with heavy tails."""
    x, model = torch.randn(4000, 12), nn.Linear(12, 1)
    y = x @ (5 * torch.randn(12)) + torch.distributions.StudentT(3).sample((4000,))

    def loss(rows: Tensor) -> Tensor:
        error = y[rows] - model(x[rows])[:, 0]
        return torch.maximum(0.9 * error, -0.1 * error).mean()

    return _on_rows(list(model.parameters()), loss)


def _counts(data: str) -> Task:
    """A Poisson regression, whose loss grows exponentially."""
    x, model = 3 * torch.randn(4000, 10), nn.Linear(10, 1)
    y = torch.poisson((x @ (0.08 * torch.randn(10)) + 2).exp())

    def loss(rows: Tensor) -> Tensor:
        return F.poisson_nll_loss(model(x[rows])[:, 0], y[rows], full=True).log()

    return _on_rows(list(model.parameters()), loss)


def _autoencoder(data: str) -> Task:
    x = (torch.randn(4000, 3) @ torch.randn(3, 16)).sin()
    model = nn.Sequential(nn.Linear(16, 6), nn.Tanh(), nn.Linear(6, 16))
    return _on_rows(list(model.parameters()), lambda rows: F.mse_loss(model(x[rows]), x[rows]))


def _ratings(data: str) -> Task:
    """A matrix of rank 2, from some of its entries."""
    users, items = torch.randint(30, (2, 4000))
    y = (torch.randn(30, 2)[users] * torch.randn(30, 2)[items]).sum(1) + 0.1 * torch.randn(4000)
    left, right = nn.Embedding(30, 3), nn.Embedding(30, 3)

    def loss(rows: Tensor) -> Tensor:
        return F.mse_loss((left(users[rows]) * right(items[rows])).sum(1), y[rows])

    return _on_rows([left.weight, right.weight], loss, 256)


def _auc(data: str) -> Task:
    """The share of the pairs that a linear score puts in the wrong order."""
    x, model = torch.randn(4000, 20) * torch.logspace(-1, 1, 20), nn.Linear(20, 1, bias=False)
    y = (x / x.std(0)) @ torch.randn(20) + torch.randn(4000) > 3

    def loss(rows: Tensor) -> Tensor:
        score = model(x[rows])[:, 0]
        return (score[y[rows], None] <= score[~y[rows]]).float().mean()

    return _on_rows([model.weight], loss, 128)


def _oscillator(data: str) -> Task:
    """The four constants of a simulated spring, from its path."""
    constants, truth = torch.zeros(4, requires_grad=True), torch.tensor([4, 0.5, 1, 2]) * (1 + torch.rand(4))

    def path(constants: Tensor) -> Tensor:
        (stiffness, damping, cubic, force), x, speed, places = constants, 1.0, 0.0, []
        for _ in range(15):
            speed = speed + 0.1 * (force - stiffness * x - damping * speed - cubic * x**3)
            places.append(x := x + 0.1 * speed)
        return torch.stack(places)

    def loss() -> Tensor:
        return F.mse_loss(path(constants), target)

    target = path(truth)
    return Task([constants], tuple, loss, loss, 60, {"n_particles": 32})


UNSEEN: dict[str, Callable[[str], Task]] = {
    "quantile": _quantile,
    "counts": _counts,
    "autoencoder": _autoencoder,
    "ratings": _ratings,
    "auc": _auc,
    "oscillator": _oscillator,
}
