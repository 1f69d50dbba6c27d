"""The mappings of docs/cbxpy.md, held to CBXpy itself at a step that is far from small."""

import math

import cbx
import pytest
import torch

from torch_cbo import minimize, sample, variants

ALPHA, LAMDA, DT, SIGMA, LAMDA_MEMORY, KAPPA = 3.0, 1.5, 0.4, 0.8, 0.7, 0.9
GAMMA, ZETA = LAMDA * DT, SIGMA * math.sqrt(DT)
MEMORY_GAMMA = GAMMA * (1 - LAMDA_MEMORY * DT)
START = torch.randn(30, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
CROWD = torch.randn(4000, 5, dtype=torch.float64, generator=torch.Generator().manual_seed(1))


def loss(x):
    return ((x**2 - 1) ** 2 / 4 + 0.2 * x).mean(-1)


def theirs(dynamic, start, steps, sigma=0.0, **settings):
    settings = {"alpha": ALPHA, "lamda": LAMDA, "dt": DT, "noise": "anisotropic"} | settings
    x = start.numpy()[None].copy()
    run = getattr(cbx.dynamics, dynamic)(loss, x=x, f_dim="3D", verbosity=0, seed=0, sigma=sigma, **settings)
    for _ in range(steps):
        run.step()
    return torch.tensor(run.x[0])


def ours(start, steps, **settings):
    exactly = {"max_steps": steps + 1, "tol": 0, "patience": None, "noisy": False}
    return minimize(loss, x0=start, beta=ALPHA, batched=True, seed=0, **exactly, **settings).particles


def drift(variant=None, gamma=GAMMA):
    return {"gamma": gamma, "zeta": 0, "variant": variant}


def polar(theirs, mode, ours):
    return "PolarCBO", {"kernel": theirs, "kappa": KAPPA, "kernel_factor_mode": mode}, drift(ours), START


def mirror(theirs, ours, start=START):
    return "MirrorCBO", {"mirrormap": theirs}, drift(ours), start


MAPPINGS = {
    "plain": ("CBO", {}, drift(), START),
    "heaviside": ("CBO", {"correction": "heavi_side"}, drift(variants.Heaviside()), START),
    "memory": (
        "CBOMemory",
        {"lamda_memory": LAMDA_MEMORY},
        drift(variants.Memory(pull=LAMDA_MEMORY * DT / MEMORY_GAMMA), MEMORY_GAMMA),
        START,
    ),
    "gaussian": polar("Gaussian", "const", variants.Polarized(KAPPA, "gaussian")),
    "gaussian by alpha": polar("Gaussian", "alpha", variants.Polarized(KAPPA / math.sqrt(ALPHA))),
    "laplace": polar("Laplace", "const", variants.Polarized(KAPPA, "laplace")),
    "bounded": polar("Constant", "const", variants.Polarized(KAPPA, "bounded")),
    "sparse": mirror({"name": "ElasticNet", "lamda": 0.4}, variants.Mirror("sparse", 0.4)),
    "simplex": mirror("EntropySimplex", variants.Mirror("simplex"), START.softmax(1)),
    "sphere": mirror("ProjectionSphere", variants.Mirror("sphere"), START / START.norm(dim=1, keepdim=True)),
    "adam": ("AdamCBO", {}, {"variant": variants.Adam(lr=LAMDA, sigma=0)}, START),
}


@pytest.mark.parametrize("name", MAPPINGS)
def test_without_noise_the_particles_are_those_of_cbxpy(name):
    dynamic, settings, arguments, start = MAPPINGS[name]
    torch.testing.assert_close(ours(start, 4, **arguments), theirs(dynamic, start, 4, **settings))


@pytest.mark.parametrize(
    ("dynamic", "noise", "arguments"),
    [
        ("CBO", "anisotropic", {"gamma": GAMMA, "zeta": ZETA, "noise": "independent"}),
        ("CBO", "isotropic", {"gamma": GAMMA, "zeta": ZETA, "noise": "isotropic"}),
        ("AdamCBO", "constant", {"variant": variants.Adam(lr=LAMDA, sigma=ZETA)}),
    ],
)
def test_the_noise_is_as_large_as_that_of_cbxpy(dynamic, noise, arguments):
    drifted = theirs(dynamic, CROWD, 1)
    expected = (theirs(dynamic, CROWD, 1, SIGMA, noise=noise) - drifted).std()
    assert float((ours(CROWD, 1, **arguments) - drifted).std()) == pytest.approx(float(expected), rel=0.05)


@pytest.mark.parametrize(("dt", "agrees"), [(0.02, True), (0.8, False)])
def test_sampling_takes_the_step_of_cbxpy_only_for_a_small_dt(dt, agrees):
    drifted = theirs("CBO", CROWD, 1, lamda=1, dt=dt)
    expected = (theirs("CBS", CROWD, 1, lamda=1, dt=dt, noise="covariance") - drifted).std()
    moved = sample(loss, CROWD, beta=ALPHA, alpha=1 - dt, max_evals=len(CROWD), batched=True, seed=0)
    assert (float((moved - drifted).std()) == pytest.approx(float(expected), rel=0.05)) == agrees
