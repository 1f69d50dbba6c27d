"""One score of the whole batch improves a model, since the box finds the entries of z that change it."""

import pytest
import torch
import torch.nn.functional as F
from sklearn.metrics import matthews_corrcoef
from torch import nn
from torch.testing import assert_close

from torch_cbo import BlackBox


def macro_f1(logits, y):
    classes = torch.arange(logits.shape[1])
    said, true = logits.max(1).indices[:, None] == classes, y[:, None] == classes
    return (2 * (said & true).sum(0) / (said.sum(0) + true.sum(0))).mean()


def auc(scores, y):
    ranks, count = scores[:, 0].argsort().argsort(), y.sum()
    return ((ranks * y).sum() - count * (count - 1) / 2) / (count * (len(y) - count))


def sharpe_ratio(signals, returns):
    gains = (signals.sign() * returns).mean(1)
    return gains.mean() / gains.std()


@pytest.mark.parametrize(
    ("score", "width", "labels"),
    [
        (macro_f1, 4, lambda best: (best + torch.randn_like(best)).argmax(1)),
        (auc, 1, lambda best: (best + torch.randn_like(best))[:, 0] > 2),
        (sharpe_ratio, 2, lambda best: 0.3 * best + torch.randn_like(best)),
    ],
)
@pytest.mark.parametrize("error", [0, 1])
def test_a_poor_model_nears_the_best_and_the_best_is_not_harmed(score, width, labels, error):
    x, truth, model = torch.randn(300, 16), torch.randn(width, 16), nn.Linear(16, width, bias=False)
    y, model.weight.data = labels(x @ truth.T), 0.1 * (truth + error * torch.randn(width, 16))
    box, adam = BlackBox(score, batch_dims=0), torch.optim.Adam(model.parameters(), 0.01)
    for _ in range(30):
        adam.zero_grad()
        (-box(model(x), y)).backward()
        adam.step()
    assert score(model(x), y) > score(x @ truth.T, y) - 0.015


def test_the_few_samples_that_matter_get_their_own_gradient_and_the_others_none():
    z, weights = torch.randn(200, 3, requires_grad=True), torch.zeros(200, 3)
    weights[7, 1], weights[150, 0] = 2, -1
    scores = BlackBox(lambda z: torch.stack([(z * weights).sum(), z[0, 0]]), batch_dims=0)(z)
    (3 * scores[0] + scores[1]).backward()
    weights[0, 0] = 1 / 3
    assert_close(z.grad, 3 * weights, atol=1e-3, rtol=0.6)  # The moves differ in length.


@pytest.mark.parametrize("batched", [None, False])
def test_a_score_that_needs_arrays_gets_the_gradient_of_its_twin_in_torch(batched):
    def twin(z, y):
        return torch.corrcoef(torch.stack([z > 0, y]).double())[0, 1].float()

    z, y, found = torch.randn(40, requires_grad=True), torch.rand(40) < 0.3, []
    for fn in (twin, lambda z, y: matthews_corrcoef(y, z.astype(float) > 0)):
        box = BlackBox(fn, n_particles=4, batch_dims=0, batched=batched, seed=0)
        found += torch.autograd.grad(box(z, y), z)
    assert_close(*found)
    assert (found[0] * (2 * y - 1)).sum() > 0


def test_it_takes_at_most_32_calls_for_each_particle_and_a_short_vector_one():
    def calls(*shape):
        seen = []
        box = BlackBox(
            lambda z: seen.append(0) or F.softplus(z).sum(), n_particles=4, batch_dims=0, batched=False
        )
        box(torch.randn(shape, requires_grad=True))
        return len(seen) - 1

    assert calls(100, 3) == 32 * 4 and calls(4) == 4
