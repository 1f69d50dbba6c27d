"""Whatever a block works out from its centre and offsets equals the same on its particles written out."""

import pytest
import torch

from torch_cbo._core.swarm import Block, LowRank, Swarm
from torch_cbo._core.update import Noise

close = torch.testing.assert_close


@pytest.fixture(
    params=[(k, m, s) for k in (None, 1, 2) for m in (False, True) for s in ((5, 3), (300, 2))], ids=str
)
def case(request):
    """A block, and its particles by the definition in docs/contributing.md."""
    rank, mirrored, shape = request.param
    center = torch.randn(shape, dtype=torch.float64)
    rows = torch.randn(3, *((rank, sum(shape)) if rank else shape), dtype=torch.float64)
    offsets = rows[..., : shape[0]].mT @ rows[..., shape[0] :] if rank else rows
    signs = (1, -1) if mirrored else (1,)
    particles = torch.stack([center + sign * offset for offset in offsets for sign in signs])
    return (LowRank if rank else Block)(center, rows, mirrored), particles


def test_particles_are_written_out_together_and_in_slices(case):
    block, particles = case
    close(block.write_out(), particles)
    close(block.unmirrored().write_out(), particles)
    for start in range(len(block)):
        for stop in range(start + 1, len(block) + 1):
            close(block.select(start, stop).write_out(), particles[start:stop])


def test_the_weighted_sum_of_the_offsets(case):
    block, particles = case
    coefficients, offsets = torch.randn(3, dtype=torch.float64), particles[:: len(block) // 3] - block.center
    close(block.combine(coefficients).view(-1), coefficients @ offsets.flatten(1))


def test_square_distances(case):
    block, particles = case
    for point in (0.0, block.center, torch.randn_like(block.center)):
        close(block.square_distances(point), (particles - point).square().sum((1, 2)))


def test_rows_that_are_mapped_or_pinned(case):
    block, particles = case
    matrix = torch.randn(2, len(block.center), dtype=torch.float64)
    close(block.mapped(lambda rows: matrix @ rows).write_out(), matrix @ particles)
    block.pin(1, torch.ones(()))
    close(block.write_out(), particles.index_fill(1, torch.tensor(1), 1))


@pytest.mark.parametrize("rank", [1, 4])
def test_new_low_rank_offsets_have_the_given_deviation_at_any_rank(rank):
    block = Noise(Swarm(0, 0, 20, range(20))).particles(torch.zeros(40, 5, 6), 0.3, rank, False)
    assert block.write_out().std().item() == pytest.approx(0.3, rel=0.03)
    assert block.rows[0].numel() == rank * 70
