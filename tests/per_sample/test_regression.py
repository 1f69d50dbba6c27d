"""The parts of a per-sample step, against their definitions."""

import math

import pytest
import torch
import torch.nn.functional as F

from torch_cbo._per_sample import regression
from torch_cbo._per_sample.layers import Layer, guess
from torch_cbo._per_sample.offsets import draw, draw_shaped


def randn(*shape):
    return torch.randn(shape, dtype=torch.float64)


def test_the_spread_and_the_gain_go_by_the_root_of_the_lr_and_only_the_spread_by_the_factor():
    hidden, last = (Layer(0, 1, 4, is_last, rate=4.0, factor=3.0) for is_last in (False, True))
    assert (hidden.spread, hidden.gain, last.spread, last.gain) == pytest.approx((3, 30, 1.8, 20))


def test_offsets_have_one_length_and_are_orthogonal():
    (offsets,) = draw([Layer(0, None, 9, False)], 4, (0,))
    torch.testing.assert_close(offsets @ offsets.T, 9 * 0.5**2 * torch.eye(4, dtype=torch.float64))


def test_a_vector_after_a_matrix_is_taken_for_its_bias():
    shapes = dict(enumerate(map(torch.Size, [(4, 2), (4,), (3, 4), (7,)])))
    assert guess(shapes) == [Layer(0, 1, 4, False), Layer(2, None, 3, True)]


@pytest.mark.parametrize("count", [3, 20])
def test_a_penalty_acts_by_its_slope_and_a_decay_never_overshoots_zero(count):
    layer, inputs, wanted, current = Layer(0, None, 2, True), randn(count, 5), randn(count, 2), randn(2, 5)
    balanced = regression.least_change(layer, inputs, wanted, current, wanted.T @ inputs, math.inf)
    assert balanced.abs().max() < 1e-12
    for rate in (0.1, 10, 1e9):
        after = current + regression.least_change(
            layer, inputs, 0 * wanted, current, rate * current, math.inf
        )
        assert (after * current).sum() > 0 and after.norm() < current.norm()
    assert after.norm() < 1e-6


def test_each_block_of_a_large_batch_is_fitted_to_what_the_earlier_ones_left(monkeypatch):
    monkeypatch.setattr(regression, "_LARGEST_SOLVE", 4)
    inputs, targets, change = randn(6, 9), randn(6, 2), torch.zeros(2, 9, dtype=torch.float64)
    for rows, wanted in zip(inputs.split(2), targets.split(2), strict=True):
        change += (
            torch.linalg.solve(rows @ rows.T + math.pi * torch.eye(2), wanted - rows @ change.T).T @ rows
        )
    torch.testing.assert_close(regression.regress(inputs, targets, torch.tensor(math.pi)), change)


def test_a_large_batch_needs_no_large_solve(monkeypatch):
    inputs, targets, ridge = torch.randn(3000, 600), torch.randn(3000, 2), torch.tensor(2400.0)
    exact = torch.linalg.solve(inputs.T @ inputs + ridge * torch.eye(600), inputs.T @ targets).T
    sizes, solve = [], regression._solve
    monkeypatch.setattr(
        regression, "_solve", lambda gram, *rest: sizes.append(len(gram)) or solve(gram, *rest)
    )
    assert F.cosine_similarity(regression.regress(inputs, targets, ridge), exact).min() > 0.9
    regression.regress(inputs[:, :20], targets, ridge)
    assert max(sizes) == 256 and sizes[-1] == 20


def test_weight_offsets_move_the_output_alike_where_the_inputs_vary_much_and_not_elsewhere():
    inputs, layer = randn(256, 4) * torch.tensor([3, 1, 1, 0]), Layer(0, None, 6, False, rows=0)
    left, right, _ = draw_shaped(layer, inputs, 400, (0,))
    offsets = left.mT @ right
    moves = (offsets * inputs.std(0)).square().mean((0, 1)).sqrt()
    assert moves[3] == 0 and moves[:3].max() < 1.25 * moves[:3].min()
    assert (offsets @ inputs.T).square().mean().sqrt() == pytest.approx(0.5 / 4, rel=0.05)


def test_only_a_coarse_weight_is_drawn_to_its_levels():
    latent, layer = randn(3, 16), Layer(0, None, 3, True)
    assert not regression.toward_levels(layer, latent, latent.tanh(), 64).any()
    pulled = latent + regression.toward_levels(layer, latent, latent.sign(), 64)
    assert (pulled - latent.sign()).std() == pytest.approx((1 - 0.03 / 2) * (latent - latent.sign()).std())
