"""Nothing is assumed of the device or the system that their docs contradict."""

import ctypes
import types

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from helpers import data, small_net, train
from torch.utils._python_dispatch import TorchDispatchMode

from torch_cbo import CBO, minimize, schemes, theory
from torch_cbo import _memory as memory
from torch_cbo._core import update

CPU = torch.device("cpu")


@pytest.mark.filterwarnings("ignore:CBO runs the closure once per particle")
def test_nothing_is_made_on_the_default_device():
    """Values on the meta device cannot be read, so any that strayed there would raise."""
    model, (x, y), low = small_net(), data(), -torch.ones(2)
    with torch.device("meta"):
        for settings in ({}, {"rank": 1, "weight_decay": 0.1}, {"n_particles": 5}):
            optimizer = CBO(model.parameters(), **{"n_particles": 6, **settings})
            for read in (lambda loss: loss, torch.Tensor.item, lambda loss: loss.numpy(force=True)):
                optimizer.step(lambda: read(F.cross_entropy(model(x), y)))
            optimizer.tell(list(range(len(optimizer.ask()))))
            optimizer.load_state_dict(optimizer.state_dict())
        for bounds, batched in (((low, [1, 1]), False), ((-np.ones(2), 1), True)):
            result = minimize(lambda p: np.square(p.numpy()).sum(-1), bounds, batched=batched, max_evals=2000)
            assert result.fun < 0.01
        assert theory.log_growth_rate(schemes.General(0.5, 0.1), 100) < 0
    assert optimizer.particles.device == CPU


def test_a_device_without_a_full_range_draw_gets_fair_signs(monkeypatch):
    class Narrow(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            assert func.overloadpacket is not torch.ops.aten.random_
            return func(*args, **(kwargs or {}))

    monkeypatch.setattr(update, "_WHOLE_WORDS", ())
    optimizer = CBO([torch.zeros(999, requires_grad=True)], adapt=False)
    with Narrow():
        signs = optimizer.particles[::2].sign()
    assert signs.abs().min() == 1 and abs(signs.mean()) < 0.02 and len(signs.unique(dim=0)) == 50


def test_buffers_are_not_copied_for_each_particle():
    class Copies(TorchDispatchMode):
        count = 0

        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            result = func(*args, **(kwargs or {}))
            self.count += isinstance(result, torch.Tensor) and result.numel() == 777 and not func.is_view
            return result

    model, (x, y) = small_net(), data()
    model.register_buffer("table", torch.ones(777))
    with Copies() as copies, pytest.warns(UserWarning, match="once per particle"):
        train(model, CBO(model.parameters(), chunk_size=10), [0])
        CBO(model.parameters()).step(lambda: (F.cross_entropy(model(x), y) + model.table[0]).item())
    assert copies.count == 0


@pytest.mark.parametrize(
    "groups, files",
    [
        ("0::/a/b/c", {"a/b/c/memory.max": "max", "a/b/memory.max": "9000", "a/memory.max": "5000"}),
        ("4:cpu:/x\n3:memory:/a/b", {"memory/a/b/memory.limit_in_bytes": "5000"}),
        ("0::/outside/the/namespace", {"memory.max": "5000"}),
    ],
)
def test_the_tightest_control_group_limits_the_memory(groups, files, tmp_path, monkeypatch):
    for name, text in {
        "proc/self/cgroup": groups,
        **{f"sys/fs/cgroup/{k}": v for k, v in files.items()},
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(memory, "_ROOT", tmp_path)
    assert memory.capacity(CPU) == 5000
    with pytest.raises(MemoryError):
        CBO(small_net().parameters())


def test_windows_and_mps_are_asked_in_their_own_ways(monkeypatch, tmp_path):
    def global_memory_status(status):
        assert ctypes.sizeof(status) == status[0] == 64
        status[1] = 7000
        return 1

    kernel32 = types.SimpleNamespace(GlobalMemoryStatusEx=global_memory_status)
    monkeypatch.setattr(ctypes, "windll", types.SimpleNamespace(kernel32=kernel32), raising=False)
    monkeypatch.delattr("os.sysconf", raising=False)
    monkeypatch.setattr(torch.mps, "recommended_max_memory", lambda: 8000)
    assert memory.capacity(CPU) == 7000 and memory.capacity(torch.device("mps")) == 8000
