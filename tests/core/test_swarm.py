"""How the particles are stored changes nothing that a user sees."""

import pytest
import torch
from helpers import small_net, train

from torch_cbo import CBO, _core
from torch_cbo._core import swarm
from torch_cbo._core.update import consensus_of, update
from torch_cbo._core.weighting import Weights


def memories(optimizer):
    return [block.rows.untyped_storage().data_ptr() for block in optimizer._run.state.swarm.blocks.values()]


@pytest.mark.parametrize("settings, rows", [({}, 50), ({"noise": "independent"}, 100)])
def test_all_dense_tensors_are_views_of_one_flat_buffer(settings, rows):
    train(model := small_net(), optimizer := CBO(model.parameters(), **settings), range(2))
    (buffer,) = optimizer._run.state.swarm.buffers.values()
    assert buffer.rows.shape == (rows, 75) and set(memories(optimizer)) == {buffer.rows.data_ptr()}
    assert torch.equal(buffer.write_out(), optimizer.particles)


def test_two_buffers_take_turns():
    optimizer, seen = CBO((model := small_net()).parameters(), lr=0.1), []
    for step in range(6):
        train(model, optimizer, [step])
        seen.append(
            (memories(optimizer)[0], optimizer._run.state.swarm)
        )  # Kept, so that no address is used again.
    assert len({address for address, _ in seen}) == 2


@pytest.mark.parametrize("settings", [{}, {"n_particles": 7}, {"noise": "independent"}], ids=str)
@pytest.mark.parametrize("large, slab", [(swarm._LARGE, _core.update._SLAB), (0, 100), (1000, 100)])
def test_each_tensor_follows_the_update_in_any_buffer(settings, large, slab, monkeypatch):
    monkeypatch.setattr(_core.update, "_SLAB", slab)
    monkeypatch.setattr(swarm, "_LARGE", large)
    model = small_net(dtype=torch.float64)
    optimizer = CBO(model.parameters(), lr=0.5, gamma=0.25, zeta=0, **settings)
    for step in range(3):
        before = optimizer.particles
        train(model, optimizer, [step])
        exploration = optimizer.particles - before.lerp(optimizer.consensus, 0.25)
        sizes = [
            torch.full([p.numel()], 0.5 * (len(before) / 100 / p[0].numel()) ** 0.25)
            for p in model.parameters()
        ]
        torch.testing.assert_close(exploration.abs().float(), torch.cat(sizes).expand(len(before), -1))
        assert len(exploration.sign().unique(dim=0)) == len(before)


def test_tensors_of_several_dtypes_keep_their_order_and_their_precision():
    dtypes = torch.float32, torch.float64, torch.bfloat16, torch.float64
    params = [
        torch.full((2, k + 1), k + 0.1, dtype=dtype, requires_grad=True) for k, dtype in enumerate(dtypes)
    ]
    optimizer = CBO(params, lr=1e-9, n_particles=6)
    optimizer.step(lambda: sum(param.double().sum() for param in params))
    assert list(optimizer._run.state.swarm.buffers) == [(0, 2), (1, 3)]
    assert 0 < (params[3] - 3.1).abs().max() < 1e-8
    expected = torch.cat([param.detach().double().view(-1) for param in params])
    torch.testing.assert_close(optimizer.particles, expected.expand(6, -1))


def test_the_update_multiplies_each_gap_by_1_minus_gamma_minus_eta():
    moved = update(torch.tensor([1.0, 2.0]), torch.tensor([[4.0, -8.0]]), 0.5, torch.tensor([0.25, -0.25]))
    assert moved.tolist() == [[2.0, -4.0]]


def test_the_consensus_leaves_out_an_overflowed_particle():
    points, weights = torch.tensor([[3.0], [0.0], [torch.inf], [6.0]]), torch.tensor([0.3, 0.6, 0.0, 0.1])
    assert consensus_of(points, Weights(weights, 1.0), guard=True).item() == pytest.approx(1.5)
    assert consensus_of(points, Weights(torch.eye(4)[3], torch.inf), guard=False).item() == 6
