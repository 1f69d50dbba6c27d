"""Each particle of an axis search changes one coordinate, and the next sweep joins the changes that paid."""

import torch

from torch_cbo._methods.axis_search import AxisSearch


def search(whole=None):
    width = torch.tensor([1.0, 100.0, 0.01], dtype=torch.float64)
    method = AxisSearch(width, whole, lambda points: points, torch.Generator().manual_seed(0))
    method.x, method.fun, method.n = torch.full((3,), 5.0, dtype=torch.float64), 0.0, 3000
    return method, width


def test_steps_are_along_one_axis_and_of_every_length_up_to_a_few_widths():
    method, width = search()
    steps = (method.ask() - 5) / width
    assert (steps != 0).sum(1).tolist() == [1] * 3000
    for lengths in steps.abs().T:
        assert 0.03 < lengths[lengths > 0].median() < 0.3 and 1.5 < lengths.max() < 5


def test_an_integer_coordinate_moves_by_at_least_one_either_way():
    method, _ = search(torch.tensor([False, False, True]))
    steps = method.ask() - 5
    assert steps[(steps[:, :2] == 0).all(1), 2].unique().tolist() == [-1, 1]


def test_the_first_particle_joins_the_best_step_of_each_axis():
    method, _ = search()
    points = method.ask()
    method.tell((points - 5).sum(1))
    assert torch.equal(method.ask()[0], points.amin(0))
