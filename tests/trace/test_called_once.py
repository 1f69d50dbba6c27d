"""A closure that stays in torch runs once a step, and the model holds its own weights meanwhile."""

import io
import os
import signal
import sys
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
from helpers import BATCHED, LOOP, check, data, flat, small_net, way
from torch import nn

import torch_cbo
from torch_cbo import CBO


def by_iterator(batches):
    stream = iter(batches)
    return lambda: next(stream)


def by_counter(batches):
    position = -1

    def take():
        nonlocal position
        position += 1
        return batches[position]

    return take


def by_popping(batches):
    return lambda: batches.pop(0)


@pytest.mark.parametrize("per_sample", [False, True])
@pytest.mark.parametrize("source", [by_iterator, by_counter, by_popping])
def test_a_closure_may_draw_its_batch_and_keep_its_loss(source, per_sample):
    """It trains as one does that is given its batch, and no batch is lost, in the first step either."""
    model, twin, history, reduction = small_net(), small_net(), [], "none" if per_sample else "mean"
    optimizer, plain = (
        CBO(m.parameters(), n_particles=8, seed=0, per_sample=per_sample) for m in (model, twin)
    )
    take = source([data(k) for k in range(70)])

    def closure():
        x, y = take()
        history.append(F.cross_entropy(model(x), y, reduction=reduction))
        return history[-1]

    for x, y in map(data, range(70)):
        assert optimizer.step(closure) == history[-1].mean()
        plain.step(lambda: F.cross_entropy(twin(x), y, reduction=reduction))
    assert len(history) == 70 and torch.equal(flat(model.parameters()), flat(twin.parameters()))


def test_new_shapes_call_for_no_audit(capsys):
    optimizer = CBO((model := small_net()).parameters(), n_particles=8)
    for count in range(2, 40):
        x, y = data(count=count)
        optimizer.step(lambda: print("called") or F.cross_entropy(model(x), y))
    assert capsys.readouterr().out.count("called") == 38 + 2


def test_a_settled_step_never_writes_the_model_before_its_end():
    model, (x, y) = small_net(), data()
    optimizer = check(model.parameters(), closure := lambda: F.cross_entropy(model(x), y))
    before, seen = flat(model.parameters()), set()
    sys.setprofile(lambda frame, event, _: frame.f_globals["__name__"].startswith("torch_cbo") and note())

    def note():
        with torch._C.DisableTorchFunction(), torch.utils._python_dispatch._disable_current_modes():
            seen.add(tuple(torch.cat([p.data.view(-1) for p in model.parameters()]).tolist()))

    try:
        optimizer.step(closure)
    finally:
        sys.setprofile(None)
    assert seen == {tuple(weights.tolist()) for weights in (before, flat(model.parameters()))}


@pytest.mark.skipif(not hasattr(signal, "SIGUSR1"), reason="This system has no such signal.")
@pytest.mark.filterwarnings("ignore:CBO runs")
@pytest.mark.parametrize("read", [lambda loss: loss, torch.Tensor.item], ids=["audited", "looped"])
def test_a_signal_handler_waits_until_no_particle_is_in_the_model(read):
    model, (x, y), saved = nn.Sequential(small_net(), nn.BatchNorm1d(3)), data(), []
    optimizer, before, model.signals = CBO(model.parameters(), n_particles=6), flat(model.parameters()), 0

    def handler(*_):
        torch.save(model.state_dict(), file := io.BytesIO())
        os.write(pipe[1], b".")
        saved.append(file.getvalue())

    def closure():
        loss = F.cross_entropy(model(x), y)
        os.kill(os.getpid(), signal.SIGUSR1)
        return read(loss)

    pipe, earlier = os.pipe(), signal.signal(signal.SIGUSR1, handler)
    try:
        optimizer.step(closure)
        assert signal.getsignal(signal.SIGUSR1) is handler
    finally:
        signal.signal(signal.SIGUSR1, earlier)
    assert len(os.read(pipe[0], 99)) == len(saved) >= 3
    for state in (torch.load(io.BytesIO(file)) for file in saved):
        assert torch.equal(flat(state[name] for name, _ in model.named_parameters()), before)
        assert torch.equal(state["1.running_mean"], model[1].running_mean)


@pytest.mark.filterwarnings("ignore:CBO runs")
def test_a_closure_that_leaves_torch_late_finds_its_state_put_back():
    class Counting(nn.Linear):
        calls = 0

        def forward(self, x):
            self.calls += 1
            return F.dropout(super().forward(x)) * self.calls

    model, (x, _) = Counting(5, 3), data()
    optimizer = CBO(model.parameters(), n_particles=6)
    for step in range(1, 13):
        read = torch.Tensor.item if step % 6 == 0 else torch.clone
        state, expected = torch.get_rng_state(), []
        for particle in optimizer.particles:
            expected.append(
                F.dropout(F.linear(x, particle[:15].view(3, 5), particle[15:])).sum().item() * step
            )
            torch.set_rng_state(state)
        optimizer.step(lambda: read(model(x).sum()))
        assert optimizer.diagnostics.best_loss == pytest.approx(min(expected), rel=1e-4)
        assert model.calls == step and way(optimizer) == (BATCHED if step % 6 else LOOP)


def test_a_settled_step_with_the_batchs_consensus_enters_few_files():
    model, (x, y), files = small_net(), data(), set()
    optimizer = check(
        CBO(model.parameters(), per_sample=False), closure := lambda: F.cross_entropy(model(x), y)
    )
    sys.setprofile(lambda frame, event, _: files.add(Path(frame.f_code.co_filename)))
    try:
        optimizer.step(closure)
    finally:
        sys.setprofile(None)
    ours = [file.name for file in files if Path(torch_cbo.__file__).parent in file.parents]
    assert 0 < len(ours) <= 20, sorted(ours)
