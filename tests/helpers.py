"""The oracle that fast paths are held to, and small fixtures."""

import pickle
import warnings
from contextlib import contextmanager
from unittest import mock

import torch
import torch._dynamo
import torch.nn.functional as F
from torch import nn
from torch.distributed.checkpoint.state_dict import set_optimizer_state_dict

from torch_cbo import CBO
from torch_cbo._core.swarm import Block, LowRank
from torch_cbo._trace.program import Program

# How a step was scored: `diagnostics.scoring` up to its reason.
BATCHED, NO_KERNELS, LOOP = "batched", "batched without kernels", "loop"


def small_net(seed=0, dtype=torch.float32):
    torch.manual_seed(seed)
    return nn.Sequential(nn.Linear(5, 8), nn.Tanh(), nn.Linear(8, 3)).to(dtype)


def data(seed=0, count=16, dtype=torch.float32):
    x = torch.randn(count, 5, generator=torch.Generator().manual_seed(seed))
    return x.to(dtype), x[:, :3].argmax(1)


def train(model, optimizer, steps):
    for step in steps:
        x, y = data(step, dtype=next(model.parameters()).dtype)
        optimizer.step(lambda: F.cross_entropy(model(x), y))


def opened(saved, form, **arguments):
    """The optimizer that an entry of a file in stored/ holds in this form."""
    if form == "pickle":
        return pickle.loads(bytes(saved[form].tolist()))[1]
    model = small_net()
    optimizer = CBO(model.parameters(), **arguments)
    model.load_state_dict(saved["model"])
    if form == "by name":
        set_optimizer_state_dict(model, optimizer, saved[form])
    else:
        optimizer.load_state_dict(saved[form])
    return optimizer


def flat(params):
    return torch.cat([p.detach().reshape(-1) for p in params])


def trainable(optimizer):
    return list({id(p): p for g in optimizer.param_groups for p in g["params"] if p.requires_grad}.values())


def put(params, vector):
    with torch.no_grad():
        for p, part in zip(params, vector.split([p.numel() for p in params]), strict=True):
            p.copy_(part.view(p.shape))


def loop_losses(optimizer, closure, model=None):
    """The plain loop: each particle in turn, from the same random state and the same buffers."""
    params, random_state = trainable(optimizer), torch.get_rng_state()
    weights, losses = flat(params), []
    buffers = {name: buffer.clone() for name, buffer in model.named_buffers()} if model else {}
    for particle in optimizer.particles:
        put(params, particle)
        torch.clear_autocast_cache()
        losses.append(float(torch.as_tensor(closure(), dtype=torch.float64).detach()))
        torch.set_rng_state(random_state)
        for name, buffer in buffers.items():
            model.get_buffer(name).detach().copy_(buffer)
    put(params, weights)
    for p in params:
        p.grad = None
    return torch.tensor(losses, dtype=torch.float64)


def last_losses(optimizer):
    """Those of the last step's particles, which no public name gives: (N,), or (B, N) with per_sample."""
    record = optimizer._run.last
    return record.samples if record.settings.per_sample else record.scored.losses


def way(optimizer):
    return optimizer.diagnostics.scoring.partition(":")[0]


def torchs_state():
    """All that a step changes for a while, for its thread or for the process."""
    hooks = nn.modules.module
    return (
        torch.is_grad_enabled(),
        torch._C._is_torch_function_enabled(),
        torch._C._len_torch_function_stack(),
        torch._C._len_torch_dispatch_stack(),
        torch.utils._python_dispatch.is_in_torch_dispatch_mode(),
        torch._C._functorch.maybe_current_level(),
        torch._dynamo.eval_frame._stance.stance,
        list(warnings.filters),
        [dict(value) for name, value in vars(hooks).items() if name.startswith("_global_forward")],
        [dict(vars(cls)) for cls in (nn.Module, nn.TransformerEncoder)],
    )


def probe(out):
    """A loss that tells every position of the output from every other."""
    return (out.reshape(-1) * torch.arange(out.numel()).sin()).tanh().mean() * 10


def written_out(optimizer, closure, monkeypatch):
    """The shapes of the tensors whose particles one more step writes out."""
    shapes = []
    for kind in (Block, LowRank):
        original = kind.write_out
        monkeypatch.setattr(kind, "write_out", lambda b, f=original: shapes.append(b.center.shape) or f(b))
    optimizer.step(closure)
    return shapes


@contextmanager
def chunk_sizes():
    """Collects the size of each chunk that is scored to its end."""
    sizes, plain = [], Program.run_chunk

    def noting(program, blocks, kernels):
        return plain(program, blocks, kernels), sizes.append(len(blocks[0]))

    with mock.patch.object(Program, "run_chunk", lambda *args, kernels: noting(*args, kernels)[0]):
        yield sizes


def check(params, closure, *, model=None, path=BATCHED, tolerance=2e-5, **settings):
    """Two steps give the plain loop's losses, each on `path`. A fall to any slower path fails the check."""
    optimizer = (
        params if isinstance(params, CBO) else CBO(params, **{"n_particles": 6, "lr": 0.8, **settings})
    )
    for _ in range(2):
        expected = loop_losses(optimizer, closure, model)
        assert len(expected.unique()) > 1, "the particles must differ, or the comparison shows nothing"
        optimizer.step(closure)
        torch.testing.assert_close(last_losses(optimizer), expected, rtol=tolerance, atol=tolerance)
        assert path is None or way(optimizer) == path, optimizer.diagnostics.scoring
    return optimizer
