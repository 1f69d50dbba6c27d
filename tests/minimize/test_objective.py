"""fn is called in a way that gives its true values."""

import functools
import io
import math
import random

import numpy as np
import pytest
import torch

from torch_cbo import minimize, sample

BOX = ([-3.0] * 3, [3.0] * 3)


def bowl(x):
    return ((x - 1) ** 2).sum()


def catches_everything(x):
    try:
        return sum((float(value) - 1) ** 2 for value in x)
    except Exception:
        return 1e6


def catches_one_term(x):
    try:
        extra = 5.0 if (x - 1).abs().max() < 0.01 else 0.0  # Far too small a region for the first sweep.
    except RuntimeError:
        extra = 0.0
    return bowl(x) + extra


def catches_and_is_noisy(x):
    return catches_everything(x) + 1e-9 * torch.rand(())


def catches_unseen(x):
    """Only a comparison with plain calls can show what a bare `except` hides."""
    try:
        extra = 5.0 if (x - 1).abs().max() < 0.01 else 0.0
    except:  # noqa: E722
        extra = 0.0
    return bowl(x) + extra


@pytest.mark.parametrize("fn", [catches_everything, catches_one_term, catches_and_is_noisy, catches_unseen])
@pytest.mark.parametrize("noise", [None, "independent"])
def test_vmap_is_dropped_when_it_disagrees_with_the_loop(fn, noise):
    result = minimize(fn, BOX, max_evals=3000 if noise else 300, noise=noise, seed=0)
    assert result.fun == pytest.approx(float(fn(result.x)), abs=1e-6) and result.fun < 0.01


class Counter(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.calls, self.total, self.cache, self.records = 0, torch.zeros(()), {}, []
        self.numpy, self.torch = np.random.default_rng(0), torch.Generator().manual_seed(0)
        self.python, self.text = random.Random(0), io.StringIO()

    def state(self):
        draws = self.numpy.random(), torch.rand((), generator=self.torch).item(), self.python.random()
        kept = [x.tolist() for x in (*self.records, *self.cache.values())]
        return self.calls, self.total.item(), kept, self.text.getvalue(), draws


def counts(x, own):
    own.calls += 1


def caches(x, own):
    own.cache[len(own.cache)] = x


def extends(x, records):
    records += [x]


EFFECTS = {
    "attribute": counts,
    "cache": caches,
    "list": lambda x, own: own.records.append(x),
    "argument": lambda x, own: extends(x, own.records),
    "hidden in C": lambda x, own: functools.partial(own.records.append)(x),
    "tensor": lambda x, own: own.total.add_(1),
    "print": lambda x, own: print("called", file=own.text),
    "numpy's generator": lambda x, own: own.numpy.normal(),
    "torch's generator": lambda x, own: torch.bernoulli(own.total + 0.5, generator=own.torch),
    "python's generator": lambda x, own: own.python.gauss(0, 1),
}
CALLERS = {
    "minimize": lambda fn, **options: minimize(fn, BOX, max_evals=40, **options),
    "constraint": lambda fn, **options: minimize(
        bowl, BOX, constraints={"type": "ineq", "fun": fn}, max_evals=40, **options
    ),
    "sample": lambda fn, **options: sample(fn, [0.0] * 3, beta=1, n_particles=10, max_evals=40, **options),
}


@pytest.mark.parametrize("effect", EFFECTS)
@pytest.mark.parametrize("caller", CALLERS)
def test_side_effects_are_those_of_a_plain_loop(effect, caller):
    def state_after(batched):
        own = Counter()
        CALLERS[caller](lambda x: [EFFECTS[effect](x, own), bowl(x)][1], batched=batched, seed=0)
        return own.state()

    assert state_after(None) == state_after(False) != Counter().state()


def test_a_function_that_keeps_a_record_is_called_once_for_each_evaluation():
    values = []
    result = minimize(lambda x: values.append(bowl(x)) or values[-1], BOX, max_evals=100, seed=0)
    assert len(values) == result.nfev and min(values) == result.fun


def test_a_model_without_side_effects_is_given_many_points_at_once():
    model = torch.nn.Sequential(torch.nn.Linear(3, 4), torch.nn.Tanh())

    def fn(x):
        with torch.no_grad():
            return model(x).square().sum() + math.sqrt(len(x))

    with torch.profiler.profile() as profile:
        result = minimize(fn, BOX, n_particles=100, max_evals=1000, seed=0)
    calls = sum(event.name == "aten::tanh" for event in profile.events())
    assert 0 < calls < result.nfev / 5


def test_rounding_does_not_cost_vmap():
    matrix, target = torch.randn(200, 3), torch.randn(3)
    result = minimize(lambda x: (matrix @ x - matrix @ target).abs().sum(), BOX, max_evals=600, seed=0)
    assert result.fun < 1e-3


@pytest.mark.parametrize(
    "fn",
    [
        lambda x: np.sum((x - 1) ** 2),
        lambda x: sum((np.ones(3) - x) ** 2),
        lambda x: np.max(np.abs(x[::-1] - 1)),
        lambda x: np.array([bowl(x.copy())]),
        lambda x: bowl(x.astype(float)),
        lambda x: bowl(x) / x.size,
        lambda x: np.linalg.norm(x - 1),
    ],
)
@pytest.mark.filterwarnings("ignore:__array_wrap__")
def test_numpy_code_needs_no_flag(fn):
    assert np.allclose(minimize(fn, BOX, max_evals=300, seed=0).x, 1, atol=1e-4)


def test_numpy_code_may_take_many_points():
    assert minimize(lambda x: np.sum((x - 1) ** 2, axis=1), BOX, batched=True, max_evals=150).fun < 1e-8


def test_numpy_code_that_catches_its_errors_is_not_taken_for_a_plateau():
    calls = []

    def fn(x):
        calls.append(x)
        try:
            return np.sum((x - 1) ** 2)
        except Exception:
            return 1e6

    result = minimize(fn, BOX, batched=False, max_evals=150, seed=0)
    assert result.fun < 1e-8 and result.nfev == len(calls) <= 150


@pytest.mark.parametrize("library", [np, torch])
def test_the_functions_own_error_is_the_one_raised(library):
    def fn(x):
        library.sum(x)
        raise ValueError("The simulator is down.")

    with pytest.raises(ValueError, match="simulator is down"):
        minimize(fn, BOX)


@pytest.mark.parametrize("batched", [None, False])
def test_fn_may_backpropagate(batched):
    def slope(x):
        w = torch.ones(3, requires_grad=True)
        bowl(w + x - 1).backward()
        return w.grad.abs().sum()

    assert minimize(slope, BOX, batched=batched, max_evals=200, seed=0).fun < 0.01


def test_fn_may_count_on_no_grad():
    weight = torch.zeros(3, requires_grad=True)
    for fn in (lambda x: bowl(weight.copy_(x)), lambda x: bowl((x + 0 * weight).numpy())):
        assert minimize(fn, BOX, batched=False, max_evals=200, seed=0).fun < 1e-4
    assert torch.is_grad_enabled()


@pytest.mark.parametrize(
    "target, within, options",
    [
        (1.7e9 + 40, 1e-3, {"bounds": ([1.7e9], [1.7e9 + 100])}),
        (1 + 3e-9, 1e-13, {"bounds": ([1.0], [1 + 1e-8])}),
        (3e-50, 1e-56, {"bounds": ([0], [1e-49])}),
        (3e50, 1e44, {"bounds": ([0], [1e51])}),
        (1e9 + 0.25, 1e-3, {"x0": [1e9]}),
        (2**30 + 3, 0, {"bounds": ([0], [2**31]), "integrality": [True]}),
    ],
)
def test_plain_numbers_get_float64_where_float32_would_not_do(target, within, options):
    result = minimize(lambda x: (x[0] - target).abs(), max_evals=600, seed=0, **options)
    assert abs(result.x.item() - target) <= within


def test_a_float32_that_cannot_be_avoided_gets_a_warning():
    with pytest.warns(UserWarning, match="float64"):
        minimize(bowl, (torch.tensor([1e7]), torch.tensor([1e7 + 10])), max_evals=50)
    with pytest.warns(UserWarning, match="float64"):
        minimize(lambda x: x @ torch.ones(1), ([1e7], [1e7 + 10]), max_evals=50)


def test_a_model_in_float32_goes_with_pairs():
    result = minimize(lambda x: bowl(torch.eye(3) @ x), [(-3, 3)] * 3, max_evals=150, seed=0)
    assert result.x.dtype == torch.float32 and math.isclose(result.fun, 0, abs_tol=1e-8)
