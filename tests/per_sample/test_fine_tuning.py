"""Deep and mostly frozen networks train with no swarm, each sample on offsets of its own."""

import copy
import gc
import pickle
import weakref

import pytest
import torch
import torch.nn.functional as F
from helpers import flat
from torch import nn

from torch_cbo import CBO
from torch_cbo._per_sample.fine_tuning import scoring, stages
from torch_cbo._per_sample.fine_tuning.sites import Kind
from torch_cbo._trace import forgetting, recording

WIDTH, WORDS = 16, 12


@pytest.fixture(autouse=True)
def _small_counts_as_large(monkeypatch):
    monkeypatch.setattr(stages, "_LARGE", 0)
    monkeypatch.setattr(stages, "_STEP", 2**26)
    monkeypatch.setattr(recording, "_LARGE", 0)
    monkeypatch.setattr(forgetting, "_RECENT_BYTES", 0)


class Adapted(nn.Module):
    def __init__(self, base):
        super().__init__()
        self.base, self.down, self.up = base, nn.Linear(WIDTH, 4, False), nn.Linear(4, WIDTH, False)
        nn.init.zeros_(self.up.weight)

    def forward(self, x):
        return self.base(x) + 2 * self.up(self.down(x))


class Block(nn.Module):
    def __init__(self):
        super().__init__()
        self.query, self.value, self.out, self.first, self.second = (
            nn.Linear(WIDTH, WIDTH) for _ in range(5)
        )
        self.norm, self.total = nn.LayerNorm(WIDTH), nn.Identity()

    def forward(self, x):
        h = self.norm(x)
        query, value = (layer(h).unflatten(-1, (2, -1)).transpose(1, 2) for layer in (self.query, self.value))
        mixed = F.scaled_dot_product_attention(query, query, value, is_causal=True)
        x = x + self.out(mixed.transpose(1, 2).flatten(2))
        return self.total(x + self.second(self.first(x).relu_()))


class Text(nn.Module):
    def __init__(self, by_token=False):
        super().__init__()
        self.table, self.blocks = (
            nn.Embedding(WORDS + 2, WIDTH, padding_idx=0),
            nn.Sequential(Block(), Block()),
        )
        self.norm, self.head, self.by_token = nn.LayerNorm(WIDTH), nn.Linear(WIDTH, 3), by_token

    def forward(self, tokens):
        h = self.norm(self.blocks(self.table(tokens)))
        return self.head(h).flatten(0, 1) if self.by_token else self.head(h.mean(1))


def texts(by_token=False):
    tokens = torch.randint(WORDS, (48, 6), generator=torch.Generator().manual_seed(0))
    counts = F.one_hot(tokens % 3).sum(1)
    return tokens, (tokens % 3).flatten() if by_token else counts.argmax(1)


def only(*names, by_token=False):
    def build():
        model = Text(by_token)
        if "up" in names:
            for block in model.blocks:
                block.value, block.query = Adapted(block.value), Adapted(block.query)
        for name, param in model.named_parameters():
            param.requires_grad_(not names or any(part in name for part in names))
        return model, *texts(by_token)

    return build


class Quantised(nn.Module):
    def __init__(self, inputs):
        super().__init__()
        self.register_buffer("levels", torch.randint(-3, 4, (8, inputs, 3, 3), dtype=torch.int8))
        self.scale, self.bias = nn.Parameter(torch.full((8, 1, 1, 1), 0.1)), nn.Parameter(torch.zeros(8))

    def forward(self, x):
        return F.conv2d(x, self.levels * self.scale, self.bias, padding=1)


def images(layer):
    def build():
        layers = [part for k in range(3) for part in (layer(8 if k else 3), nn.Tanh(), layer(8), nn.Tanh())]
        head = nn.Linear(8, 3).requires_grad_(False)
        model = nn.Sequential(*layers[:8], *layers[8:], nn.AdaptiveAvgPool2d(1), nn.Flatten(), head)
        y = torch.arange(48) % 3
        return model, F.one_hot(y)[..., None, None] + 0.3 * torch.randn(48, 3, 4, 4), y

    return build


KINDS = {
    "all": only(),
    "all, by token": only(by_token=True),
    "adapters": only("up", "down"),
    "adapters, by token": only("up", "down", by_token=True),
    "norms": only("norm"),
    "biases": only("bias"),
    "embedding": only("table"),
    "scales": images(Quantised),
    "filters": images(lambda inputs: nn.Conv2d(inputs, 8, 1)),
}


def fit(model, x, y, steps, optimizer=None, loss=F.cross_entropy, **settings):
    optimizer = optimizer or CBO(model.parameters(), seed=0, **settings)
    for _ in range(steps):
        optimizer.step(lambda: loss(model(x), y))
    return optimizer


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_parameter_trains_per_sample(kind):
    model, x, y = KINDS[kind]()
    before, start = copy.deepcopy(model), F.cross_entropy(model(x), y)
    optimizer = fit(model, x, y, 25)
    assert all(way.startswith("per sample, with") for way in optimizer.diagnostics.training.values())
    assert F.cross_entropy(model(x), y) < start - 0.03
    for new, old in zip(model.parameters(), before.parameters(), strict=True):
        assert torch.equal(new, old) != new.requires_grad


def with_offsets(model, x, drawn, radii, particle):
    """The plain loop: hooks add one particle's offsets to the modules that gave the sites' outputs."""
    outputs, leaves = {}, [module for module in model.modules() if not list(module.children())]
    hooks = [m.register_forward_hook(lambda m, _, out: outputs.update({m: out.clone()})) for m in leaves]
    model(x)
    for site, (rows, signs, owner) in drawn.items():
        module = next(
            m
            for m, out in outputs.items()
            if out.shape == site.output.shape and out.allclose(site.output.tensor)
        )
        offsets = (signs * rows[particle // 2] * (-1) ** particle * radii[site])[owner.squeeze(site.dim)]

        def add(module, _, out, offsets=offsets, site=site):
            offsets = offsets.movedim(-1, site.dim)
            return out + offsets * (out - site.lined_up(module.bias) if site.kind is Kind.GAIN else 1)

        hooks.append(module.register_forward_hook(add))
    logits = model(x)
    for hook in hooks:
        hook.remove()
    return logits


@pytest.mark.parametrize("kind", ["all", "all, by token", "norms", "scales", "filters"])
@torch.no_grad()
def test_each_samples_losses_are_those_of_the_plain_loop(kind, monkeypatch):
    (model, x, y), plain, checked = KINDS[kind](), scoring.Tail.changes, []

    def compared(tail, scorer, drawn, radii, size):
        changes, own = plain(tail, scorer, drawn, radii, size), F.cross_entropy(model(x), y, reduction="none")
        for particle in (0, len(changes.T) - 1):
            expected = (
                F.cross_entropy(with_offsets(model, x, drawn, radii, particle), y, reduction="none") - own
            )
            torch.testing.assert_close(changes[:, particle].float(), expected, atol=2e-5, rtol=1e-3)
            checked.append(expected.abs().max())
        return changes

    monkeypatch.setattr(scoring.Tail, "changes", compared)
    fit(model, x, y, 2, n_particles=6, chunk_size=4)
    assert len(checked) >= 4 and min(checked) > 2e-4


def test_late_layers_get_more_particles_than_early_ones(monkeypatch):
    monkeypatch.setattr(stages, "_PARTICLE", 0)
    monkeypatch.setattr(stages, "_STEP", 0)
    model, x, y = only("norm")()
    ways = fit(model, x, y, 1).diagnostics.training
    counts = {name: int(way.split()[3]) for name, way in ways.items()}
    assert counts["norm.weight"] > 2 * counts["blocks.0.norm.weight"]


def test_an_error_rate_falls_and_a_score_rises():
    for sign in (1, -1):
        model, x, y = only()()
        fit(
            model, x, y, 60, loss=lambda out, y: sign * (out.argmax(1) != y).float().mean(), maximize=sign < 0
        )
        assert (model(x).argmax(1) == y).float().mean() > 0.8


def test_a_loss_that_is_no_sum_trains_and_says_why_it_is_slower():
    model, x, y = only()()

    def worst(out, y):
        return F.cross_entropy(out, y, reduction="none").topk(24).values.mean()

    start, optimizer = worst(model(x), y), fit(model, x, y, 30, loss=worst)
    assert worst(model(x), y) < start - 0.1 and "topk" in optimizer.diagnostics.training["head.weight"]


def test_a_parameter_in_no_known_layer_gets_offsets_of_its_own():
    (model, x, y), temperature = only("norm")(), nn.Parameter(torch.tensor(3.0))
    optimizer = CBO([*model.parameters(), temperature], n_particles=4)
    fit(model, x, y, 10, optimizer, lambda out, y: F.cross_entropy(out, y) + temperature**2)
    assert temperature < 2.97 and list(optimizer.diagnostics.training.values())[-1].startswith(
        "weight offsets"
    )


def test_unused_rows_masked_weights_and_a_group_with_lr_0_stay():
    model, x, y = only()()
    model.head.weight.register_hook(lambda gradient: gradient * (torch.arange(WIDTH) > 3))
    before, still = copy.deepcopy(model), list(model.blocks[0].parameters())
    moving = [param for param in model.parameters() if not any(param is each for each in still)]
    fit(model, x, y, 3, CBO([{"params": moving}, {"params": still, "lr": 0}]))
    assert (model.table.weight == before.table.weight).all(1).nonzero().view(-1).tolist() == [
        0,
        WORDS,
        WORDS + 1,
    ]
    assert torch.equal((model.head.weight != before.head.weight).any(0), torch.arange(WIDTH) > 3)
    assert torch.equal(flat(still), flat(before.blocks[0].parameters()))


def test_weight_decay_shrinks_the_weights():
    norms = []
    for decay in (0, 0.1):
        torch.manual_seed(0)
        model, x, y = only()()
        fit(model, x, y, 15, weight_decay=decay)
        norms.append(model.blocks[1].second.weight.norm())
    assert norms[1] < 0.9 * norms[0]


def test_moves_below_the_rounding_of_bfloat16_add_up():
    model, x, y = only("norm")()
    twin = copy.deepcopy(model).bfloat16()
    moves = []
    for each in (model, twin):
        fit(each, x, y, 40, lr=0.001)
        moves.append(each.norm.weight.float() - 1)
    assert moves[0].abs().max() / 40 < 2**-10 and F.cosine_similarity(*moves, 0) > 0.5


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:torch.quantize_per_tensor")
@pytest.mark.parametrize("library", ["torch", "torchao"])
def test_the_layers_round_a_quantised_body_train(library):
    model, x, y = only()()
    if library == "torch":
        torch.ao.quantization.quantize_dynamic(model.blocks, {nn.Linear}, inplace=True)
    else:
        quantization = pytest.importorskip("torchao.quantization")
        quantization.quantize_(model.blocks, quantization.Int8WeightOnlyConfig())
    start, optimizer = F.cross_entropy(model(x), y), fit(model, x, y, 20)
    assert F.cross_entropy(model(x), y) < start - 0.2
    assert all(way.startswith("per sample, with") for way in optimizer.diagnostics.training.values())


@pytest.mark.parametrize("how", ["state dict", "pickle"])
def test_a_resumed_run_equals_an_unbroken_one_and_stores_no_copy_of_the_weights(how):
    model, x, y = only()()
    optimizer = fit(model, x, y, 3)
    twin, resumed = pickle.loads(pickle.dumps((model, optimizer)))
    if how == "state dict":
        resumed = CBO(twin.parameters())
        resumed.load_state_dict(state := optimizer.state_dict())
        assert not state["cbo"]["tensors"] and state["state"][0]["cbo_rows"].untyped_storage().nbytes() == 4
    fit(model, x, y, 3, optimizer), fit(twin, x, y, 3, resumed)
    assert torch.equal(flat(model.parameters()), flat(twin.parameters()))
    assert torch.equal(optimizer.consensus, flat(model.parameters()))


def test_the_diagnostics_give_the_move():
    model, x, y = only()()
    optimizer, before = CBO(model.parameters()), flat(model.parameters())
    loss = optimizer.step(lambda: F.cross_entropy(model(x), y))
    record = optimizer.diagnostics
    assert record.consensus_move == pytest.approx((flat(model.parameters()) - before).norm().item(), rel=1e-3)
    assert record.best_loss < loss and record.best_loss <= record.weighted_loss and record.spread > 0


def test_a_step_whose_losses_all_fail_changes_nothing():
    model, x, y = only()()
    optimizer = fit(model, x, y, 1)
    before = flat(model.parameters())
    with pytest.raises(FloatingPointError):
        optimizer.step(lambda: F.cross_entropy(model(x), y) * torch.nan)
    assert torch.equal(flat(model.parameters()), before) and optimizer.diagnostics.step == 1


@pytest.mark.filterwarnings("ignore:CBO runs the closure once")
def test_fine_tuning_goes_on_after_a_step_in_the_loop():
    model, x, y = only("norm")()
    optimizer = fit(model, x, y, 1, n_particles=4)
    optimizer.step(lambda: F.cross_entropy(model(x), y).item())
    assert optimizer.diagnostics.scoring.startswith("loop")
    assert fit(model, x, y, 1, optimizer).diagnostics.training["norm.bias"].startswith("per sample, with")


def test_activations_are_freed_during_the_first_call_and_the_rest_after_the_step():
    (model, x, y), seen, alive = only()(), [], []
    for layer in (model.blocks[0].query, model.blocks[0].norm):
        layer.register_forward_hook(lambda _, __, out: seen.append(weakref.ref(out.untyped_storage())))

    def closure():
        loss = F.cross_entropy(model(x), y)
        alive.append(seen[-1]() is not None)
        return loss

    optimizer = CBO(model.parameters())
    gc.disable()
    try:
        optimizer.step(closure), optimizer.step(closure)
        assert alive[1] is False and seen[-2]() is None
    finally:
        gc.enable()


def test_a_closure_that_differentiates_gets_the_right_gradients():
    model, x, y = only()()
    expected = torch.autograd.grad(F.cross_entropy(model(x), y), list(model.parameters()))

    def closure():
        (loss := F.cross_entropy(model(x), y)).backward()
        return loss

    CBO(model.parameters()).step(closure)
    torch.testing.assert_close([param.grad for param in model.parameters()], list(expected))


@pytest.mark.filterwarnings("ignore:CBO runs the closure once")
def test_a_closure_may_call_torch_func_grad():
    model, x, y = only("norm")()

    def closure():
        return F.cross_entropy(model(x), y) + torch.func.grad(torch.sin)(torch.zeros(()))

    expected = closure()
    assert CBO(model.parameters(), n_particles=4).step(closure) == expected
