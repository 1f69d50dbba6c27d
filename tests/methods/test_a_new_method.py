"""A method that is written once, here, runs under both `CBO` and `minimize`, and its state is stored."""

import torch

from torch_cbo import CBO, minimize
from torch_cbo._methods.points import PointMethod


class CrossEntropy(PointMethod):
    """Rubinstein's cross-entropy method: draw from a Gaussian that is fitted to the best quarter."""

    def start(self):
        self.state["deviation"] = self.x.std(1, keepdim=True)

    def tell(self, losses):
        best = losses.topk(losses.shape[1] // 4, largest=False).indices
        elite = self.x.take_along_dim(best[..., None].to(self.x.device), dim=1)
        self.consensus = elite.mean(1, keepdim=True)
        fitted = (elite - self.x.mean(1, keepdim=True)).square().mean(1, keepdim=True).sqrt()
        self.state["deviation"] = self.state["deviation"].lerp(fitted, 0.5)
        normal = torch.empty_like(self.x).normal_(generator=self.context.generator)
        self.x = self.consensus + self.state["deviation"] * normal


def bowl(x):
    return (x - 1).square().sum()


def test_it_runs_under_minimize():
    results = minimize(bowl, ([-3] * 4, [3] * 4), variant=CrossEntropy(), runs=2, seed=0)
    assert all(result.success and result.fun < 1e-8 for result in results)


def test_it_runs_under_the_optimizer_and_resumes():
    x, y = (torch.zeros(4, requires_grad=True) for _ in range(2))
    optimizer, resumed = CBO([x], variant=CrossEntropy(), seed=0), CBO([y], variant=CrossEntropy())
    for step in range(80):
        if step == 5:
            resumed.load_state_dict(optimizer.state_dict())
            y.detach().copy_(x)
        optimizer.step(lambda: bowl(x))
        resumed.step(lambda: bowl(y))
    assert bowl(x) < 1e-6 and torch.equal(x, y)
