"""The oracle that fast paths are held to, and small fixtures."""

import pickle
import warnings

import torch
import torch._dynamo
import torch.nn.functional as F
from torch import nn
from torch.distributed.checkpoint.state_dict import set_optimizer_state_dict

from torch_cbo import CBO
from torch_cbo._core.dense import Dense
from torch_cbo._core.low_rank import LowRank

# How a step was scored: `Scores.scoring` up to its reason.
BATCHED, NO_KERNELS, LOOP = "batched", "batched without kernels", "loop"
SAME_ROUNDING = "batched without the kernels that round differently"
TUNED = BATCHED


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
    return optimizer._run.last.losses


def scorings(optimizer):
    return [plan.scoring for plan in optimizer._run.scorer.plans.values() if plan.scoring]


def paths(optimizer):
    """How the last step with each kind of closure was scored."""
    return {scoring.partition(":")[0] for scoring in scorings(optimizer)}


def torchs_state():
    """All that a step changes for a while, for its thread or for the process."""
    hooks, function = nn.modules.module, torch.autograd.Function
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
        [dict(vars(cls)) for cls in (function, nn.TransformerEncoder)],
    )


def probe(out):
    """A loss that tells every position of the output from every other."""
    return (out.reshape(-1) * torch.arange(out.numel()).sin()).tanh().mean() * 10


def written_out(optimizer, closure, monkeypatch):
    """The shapes of the tensors whose particles one more step writes out."""
    shapes = []
    for kind in (Dense, LowRank):
        original = kind.write_out
        monkeypatch.setattr(kind, "write_out", lambda b, f=original: shapes.append(b.center.shape) or f(b))
    optimizer.step(closure)
    return shapes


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
        assert path is None or paths(optimizer) == {path}, scorings(optimizer)
    return optimizer
