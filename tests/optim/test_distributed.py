"""Two real processes, over gloo on loopback, end where one process ends."""

import os
import re
import subprocess
import sys

import pytest
import torch
import two_processes
from helpers import flat, small_net
from lightning_helpers import Classifier, loader, trainer
from two_processes import SWARMS, plain_run

from torch_cbo import CBO

MODES = pytest.mark.parametrize("mode", ["data", "particles"])


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    shared = {"WORLD_SIZE": "2", "GROUP_RANK": "0", "MASTER_ADDR": "127.0.0.1"}
    shared["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    command = [sys.executable, two_processes.__file__, folder]
    processes = [
        subprocess.Popen(command, env={**os.environ, **shared, "RANK": r, "LOCAL_RANK": r}) for r in "01"
    ]
    try:
        assert [process.wait(240) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    return [torch.load(folder / f"{rank}.pt", weights_only=True) for rank in range(2)]


@MODES
@pytest.mark.parametrize("swarm", SWARMS)
def test_two_processes_end_where_one_ends(ranks, mode, swarm):
    model, alone = plain_run(None, swarm)
    (weights, particles, _, _), (other_weights, other_particles, _, _) = (rank[mode, swarm] for rank in ranks)
    assert torch.equal(weights, other_weights)
    torch.testing.assert_close(weights, flat(model.parameters()))
    whole = torch.cat([particles, other_particles]) if mode == "particles" else other_particles
    torch.testing.assert_close(whole, alone.particles)


def test_a_variants_own_evaluations_are_pooled_too(ranks):
    assert torch.equal(ranks[0]["variant"], ranks[1]["variant"])
    torch.testing.assert_close(ranks[0]["variant"], two_processes.remembering_run())


@pytest.mark.parametrize("swarm", SWARMS)
def test_a_consolidated_state_dict_opens_in_one_process_and_a_share_does_not(ranks, swarm):
    model, alone = plain_run(None, swarm)
    _, _, share, whole = ranks[0]["particles", swarm]
    loaded = CBO(model.parameters(), **SWARMS[swarm])
    with pytest.raises(ValueError, match="consolidate_state_dict"):
        loaded.load_state_dict(share)
    loaded.load_state_dict(whole)
    torch.testing.assert_close(loaded.particles, alone.particles)


@MODES
def test_a_fault_on_one_rank_raises_on_all_and_the_next_step_works(ranks, mode):
    (errors, unchanged, end), (other_errors, other_unchanged, other_end) = (
        rank[mode, "fault"] for rank in ranks
    )
    assert [error.split(":")[0] for error in other_errors] == [
        "ZeroDivisionError",
        "TypeError",
        "FloatingPointError",
    ]
    assert ["failed on 1 other process" in error for error in errors] == [True, True, False]
    assert unchanged and other_unchanged and torch.equal(end, other_end)


@MODES
def test_lightning_ddp_resumes_and_ends_where_one_process_ends(ranks, mode):
    alone = trainer(max_epochs=2)
    alone.fit(Classifier(torch.float64), loader())
    for unbroken, resumed in (rank[mode, "lightning"] for rank in ranks):
        assert torch.equal(unbroken, resumed)
        torch.testing.assert_close(resumed, alone.optimizers[0].consensus)


def test_a_fault_before_ddp_communicates_raises_on_all(ranks):
    (errors, end), (other_errors, other_end) = (rank["around ddp"] for rank in ranks)
    assert [error and "failed on 1 other" in error for error in errors] == [None, True, True, None]
    assert [error and "ZeroDivision" in error for error in other_errors] == [None, True, True, None]
    assert torch.equal(end, other_end)


@MODES
def test_a_fault_in_the_move_raises_on_all(ranks, mode):
    (errors, unchanged, (_, end)), (other_errors, other_unchanged, (later, other_end)) = (
        rank[mode, "move"] for rank in ranks
    )
    assert all("failed on 1 other" in error for error in errors) and other_errors == ["MemoryError: "] * 2
    assert unchanged and other_unchanged and later == [None] and torch.equal(end, other_end)


@pytest.mark.parametrize(
    "change, first, second",
    [
        ("loads", "out of step", None),
        ("freezes", "out of step", "differ in shapes"),
        ("weights", "differ, in the weights", None),
        ("lr", "differ, in lr", "differ in lr"),
        ("bad lr", "lr|failed on 1 other", "lr|failed on 1 other"),
        ("other swarm", "different swarms", "different swarms"),
    ],
)
def test_a_change_on_one_rank_alone_is_noticed(ranks, change, first, second):
    (errors, end), (other_errors, other_end) = (rank["apart"][change] for rank in ranks)
    assert re.search(first, errors[0]) and re.search(first, other_errors[0])
    if second:
        assert re.search(second, errors[1]) and re.search(second, other_errors[1])
    else:
        assert errors[1] is other_errors[1] is None and torch.equal(end, other_end)


def test_a_model_wrapped_in_ddp_stays_in_step(ranks):
    assert torch.equal(ranks[0]["ddp"], ranks[1]["ddp"])
    assert not torch.equal(ranks[0]["ddp"][:75], flat(small_net().parameters()))


def test_ranks_that_opt_out_go_their_own_way(ranks):
    for rank in range(2):
        assert torch.equal(ranks[rank]["opted out"], plain_run(None, "dense", rank)[1].consensus)


def test_ranks_that_disagree_are_told(ranks):
    for rank in ranks:
        assert "differ in n_particles: 4 and 5" in rank["mismatch"]
        assert ["same batch on every rank" in message for message in rank["other data"]] == [True]


def test_a_black_box_under_ddp_has_one_sigma_and_other_particles_on_each_rank(ranks):
    (weights, sigma, (z, particle)), other = (results["black box"] for results in ranks)
    assert torch.equal(weights, other[0]) and not torch.equal(weights, flat(small_net().parameters()))
    assert sigma == other[1] and torch.equal(z, other[2][0]) and not torch.equal(particle, other[2][1])


def test_ranks_agree_on_weights_that_the_closure_sets_or_leaves_out(ranks):
    torch.testing.assert_close(ranks[0]["uneven"], ranks[1]["uneven"], atol=0, rtol=0)
    shift, unused, embedding = ranks[0]["uneven"]
    assert (shift - 50).abs().max() < 0.1 and not unused.any() and not embedding[1].any()


@MODES
def test_torchs_distributed_checkpoint_gives_each_rank_its_own_particles(ranks, mode):
    assert all(torch.equal(*results[mode, "checkpointed"]) for results in ranks)


@MODES
def test_filters_sequences_and_quantised_weights_train_alike_on_all_ranks(ranks, mode):
    (first, loss), (second, _) = (results[mode, "filters"] for results in ranks)
    assert torch.equal(first, second) and loss < 0.5


@MODES
def test_a_consensus_for_each_sample_ends_where_one_process_ends(ranks, mode):
    assert torch.equal(ranks[0][mode, "per sample"], ranks[1][mode, "per sample"])
    torch.testing.assert_close(ranks[0][mode, "per sample"], two_processes.per_sample_run(None))


def test_fine_tuning_moves_all_processes_alike(ranks):
    (before, after, training), (_, other, _) = (rank["fine-tuning"] for rank in ranks)
    assert torch.equal(after, other) and (after != before).all()
    assert training["0.0.bias"].startswith("per sample, with")
