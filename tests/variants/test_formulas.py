"""Each variant's step against its paper's formula, worked in plain floats on three particles in the plane."""

import math

import pytest
import torch

from torch_cbo import CBO, minimize, schemes
from torch_cbo.variants import Adam, Heaviside, Memory, Mirror, Polarized, Variant

START = [[0.9, 0.1], [0.2, 0.8], [0.45, 0.55]]
ETA = [[0.3, -0.2], [-0.1, 0.4], [1.9, 0.25]]
GAMMA, BETA, STEPS = 0.4, 3.0, 4
SCHEME = schemes.General(GAMMA, 1.0, lambda shape, _: torch.tensor(ETA, dtype=torch.float64).view(shape))


def f(x):
    return (x[0] - 0.6) ** 2 + 3 * (x[1] - 0.3) ** 2


def mean(points, beta=BETA, kernel=lambda point: 1):
    weights = [kernel(point) * math.exp(-beta * f(point)) for point in points]
    return [
        sum(w * point[k] for w, point in zip(weights, points, strict=True)) / sum(weights) for k in (0, 1)
    ]


def grid(formula):
    return [[formula(i, k) for k in (0, 1)] for i in range(3)]


def plain(x, beta=lambda t: BETA):
    for t in range(STEPS):
        yield x
        c = mean(x, beta(t))
        x = grid(lambda i, k: x[i][k] - (GAMMA + ETA[i][k]) * (x[i][k] - c[k]))


def memory(x, pull, jitter, inertia=0.0):
    y, v = x, grid(lambda i, k: 0)
    while True:
        yield x
        y = [min(pair, key=f) for pair in zip(y, x, strict=True)]
        c = mean(y)
        v = grid(
            lambda i, k: (
                inertia * v[i][k]
                - (GAMMA + ETA[i][k]) * (x[i][k] - c[k])
                - (pull * GAMMA + jitter * ETA[i][k]) * (x[i][k] - y[i][k])
            )
        )
        x = grid(lambda i, k: x[i][k] + v[i][k])


def heaviside(x, gate):
    while True:
        yield x
        c = mean(x)
        x = grid(lambda i, k: x[i][k] - (GAMMA * gate(f(x[i]) - f(c)) + ETA[i][k]) * (x[i][k] - c[k]))


def polarized(x, kernel):
    while True:
        yield x
        c = [mean(x, kernel=lambda other: kernel(math.dist(point, other))) for point in x]
        x = grid(lambda i, k: x[i][k] - (GAMMA + ETA[i][k]) * (x[i][k] - c[i][k]))


def mirror(y, primal):
    while True:
        yield (x := [primal(point) for point in y])
        c = mean(x)
        y = grid(lambda i, k: y[i][k] - (GAMMA + ETA[i][k]) * (x[i][k] - c[k]))


def adam(x, lr, b1=0.9, b2=0.99):
    m = v = grid(lambda i, k: 0)
    for t in range(1, STEPS + 1):
        yield x
        c = mean(x)
        m = grid(lambda i, k: b1 * m[i][k] + (1 - b1) * (x[i][k] - c[k]))
        v = grid(lambda i, k: b2 * v[i][k] + (1 - b2) * (x[i][k] - c[k]) ** 2)
        x = grid(lambda i, k: x[i][k] - lr * m[i][k] / (1 - b1**t) / ((v[i][k] / (1 - b2**t)) ** 0.5 + 1e-8))


def shrunk(y):
    return [math.copysign(max(abs(value) - 0.7, 0), value) for value in y]


def softmax(y):
    return [math.exp(value) / sum(map(math.exp, y)) for value in y]


CASES = {
    "plain": (Variant(), lambda: plain(START)),
    "memory": (Memory(0.5, 0.3), lambda: memory(START, 0.5, 0.3)),
    "particle swarm": (Memory(0.5, 0.3, 0.6), lambda: memory(START, 0.5, 0.3, 0.6)),
    "heaviside": (Heaviside(), lambda: heaviside(START, lambda t: t > 0)),
    "smooth heaviside": (Heaviside(0.2), lambda: heaviside(START, lambda t: (1 + math.erf(t / 0.2)) / 2)),
    "gaussian": (Polarized(0.5), lambda: polarized(START, lambda r: math.exp(-(r**2) / (2 * 0.5**2)))),
    "laplace": (Polarized(0.5, "laplace"), lambda: polarized(START, lambda r: math.exp(-r / 0.5))),
    "bounded": (Polarized(0.5, "bounded"), lambda: polarized(START, lambda r: r <= 0.5)),
    "sparse": (Mirror("sparse", 0.7), lambda: mirror(grid(lambda i, k: START[i][k] + 0.7), shrunk)),
    "simplex": (Mirror("simplex"), lambda: mirror(grid(lambda i, k: math.log(START[i][k])), softmax)),
    "sphere": (
        Mirror("sphere"),
        lambda: mirror(
            grid(lambda i, k: START[i][k] / math.hypot(*START[i])), lambda y: [v / math.hypot(*y) for v in y]
        ),
    ),
    "own map": (
        Mirror(torch.exp, inverse=torch.log),
        lambda: mirror(grid(lambda i, k: math.log(START[i][k])), lambda y: list(map(math.exp, y))),
    ),
    "adam": (Adam(lr=0.1, sigma=0), lambda: adam(START, 0.1)),
}


def double(values):
    return torch.tensor(values, dtype=torch.float64)


def swarms_of_minimize(**settings):
    result = minimize(f, x0=double(START), max_evals=4 * STEPS, history=True, tol=0, **settings)
    return [sweep.particles for sweep in result.history[:STEPS]]


def swarms_of_cbo(**settings):
    x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    optimizer = CBO([x], lr=0, n_particles=3, **settings)
    optimizer.particles = double(START)
    for _ in range(STEPS):
        yield optimizer.particles
        optimizer.step(lambda: f(x))


def assert_follow(swarms, expected):
    assert len(swarms := list(swarms)) == STEPS
    for swarm, wanted in zip(swarms, expected, strict=False):
        torch.testing.assert_close(swarm, double(wanted), rtol=0, atol=1e-6)


@pytest.mark.parametrize("name", CASES)
def test_minimize_takes_the_papers_step(name):
    variant, expected = CASES[name]
    moves = {} if name == "adam" else {"scheme": SCHEME}
    assert_follow(swarms_of_minimize(variant=variant, beta=BETA, **moves), expected())


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if not isinstance(case[0], Polarized)])
def test_the_optimizer_takes_the_papers_step(name):
    variant, expected = CASES[name]
    moves = {} if name == "adam" else {"scheme": SCHEME, "noise": "independent"}
    assert_follow(swarms_of_cbo(variant=variant, beta=BETA, **moves), expected())


@pytest.mark.parametrize("variant", [None, Variant()])
def test_isotropic_noise_goes_by_the_length_of_the_gap(variant):
    def isotropic(x):
        while True:
            yield x
            c = mean(x)
            x = grid(lambda i, k: x[i][k] - GAMMA * (x[i][k] - c[k]) - ETA[i][k] * math.dist(x[i], c))

    swarms = swarms_of_minimize(variant=variant, beta=BETA, scheme=SCHEME, noise="isotropic")
    assert_follow(swarms, isotropic(START))


@pytest.mark.parametrize("variant", [None, Variant()])
@pytest.mark.parametrize("face", [swarms_of_minimize, swarms_of_cbo])
@pytest.mark.filterwarnings("ignore:CBO.s settings let the swarm diverge")
def test_beta_follows_its_schedule(face, variant):
    def beta(step):
        return 0.5 * 4**step

    swarms = face(beta=beta, scheme=SCHEME, noise="independent", variant=variant)
    assert_follow(swarms, plain(START, beta))


def test_adams_noise_is_additive_and_follows_its_schedule():
    variant = Adam(lr=0, sigma=lambda step: 0.5**step)
    run = minimize(f, x0=[0.0, 0.0], variant=variant, n_particles=2000, max_evals=8000, history=True, seed=0)
    moves = torch.stack([sweep.particles for sweep in run.history]).diff(dim=0)
    assert moves.std((1, 2)).tolist() == pytest.approx([1, 0.5, 0.25], rel=0.05)
