"""Draw the results of Ha, Jin and Kim, measured against predicted; a swarm; and a run's diagnostics."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from matplotlib.figure import Figure
from torch import Tensor

from torch_cbo import CBO, minimize, plot, theory
from torch_cbo.schemes import Euler, Exponential, PredictorCorrector, Scheme

MODELS = {"A: Euler": Euler, "B: PredictorCorrector": PredictorCorrector, "C: Exponential": Exponential}
PUBLISHED = {"noise": "shared", "tol": 0, "patience": None, "batched": True, "seed": 0}


def bowl(x: Tensor) -> Tensor:
    return 1 + x.square().sum(-1)


def square_gaps(scheme: Scheme, steps: int, dim: int) -> Tensor:
    """|X¹ − X²|² over its start, at each step. Each coordinate is a run of its own, so this is a mean."""
    start, budget = torch.zeros(dim, dtype=torch.float64), 2 * (steps + 1)
    run = minimize(
        bowl, x0=start, scheme=scheme, beta=1, n_particles=2, max_evals=budget, history=True, **PUBLISHED
    )
    gaps = torch.stack([state.particles[0] - state.particles[1] for state in run.history])
    return (gaps / gaps[0]).square().mean(1)


def decay() -> Figure:
    figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
    for (name, model), marker in zip(MODELS.items(), "osx", strict=True):
        scheme = model(lam=1, sigma=0.4, h=0.25)
        (dots,) = axes.semilogy(square_gaps(scheme, 20, 50_000), marker, fillstyle="none", label=name)
        axes.semilogy(theory.mean_square_rate(scheme) ** torch.arange(21), color=dots.get_color())
    axes.set(
        xlabel="step n", ylabel="E|X¹ − X²|², over its start", title="Marks: measured. Lines: ρⁿ (Lemma 2.1)"
    )
    axes.set_xticks(range(0, 21, 5))
    axes.legend()
    return figure


def stability() -> Figure:
    figure, panels = plt.subplots(1, 3, figsize=(10, 3.8), sharey=True, layout="constrained")
    coarse, fine = torch.linspace(0.1, 2.1, 11).tolist(), torch.linspace(0.01, 2.2, 150).tolist()
    for axes, (name, model) in zip(panels, MODELS.items(), strict=True):
        rates = [[min(theory.mean_square_rate(model(1, sigma, h)), 2) for h in fine] for sigma in fine]
        axes.contourf(fine, fine, rates, levels=[0, 1], colors=["lightblue"])
        for sigma in coarse:
            for h in coarse:
                axes.plot(h, sigma, "k." if square_gaps(model(1, sigma, h), 1, 50_000)[1] < 1 else "rx")
        axes.set(title=name, xlabel="h")
    panels[0].set_ylabel("σ")
    figure.suptitle(
        "Stability at λ = 1. Blue: predicted (Corollary 2.1). Dots: measured to shrink; crosses: to grow"
    )
    return figure


def error() -> Figure:
    betas, box = torch.logspace(0.5, 3, 8).tolist(), torch.tensor([[-1, -1], [1, 1]], dtype=torch.float64)
    losses = bowl(torch.rand(2_000_000, 2, generator=torch.Generator().manual_seed(0)) * 2 - 1)
    scheme, ends = Euler(1, 0.5, 0.2), []
    for beta in betas:
        runs = minimize(
            bowl, box, runs=100, scheme=scheme, beta=beta, n_particles=50, max_evals=4000, **PUBLISHED
        )
        ends.append(torch.stack([bowl(run.consensus) - 1 for run in runs]))
    figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
    axes.loglog(betas, [theory.laplace_estimate(2, beta) for beta in betas], "k", label="(d/2) log β / β")
    axes.loglog(
        betas, [theory.laplace_value(losses, b) - 1 for b in betas], "o", label="−log E exp(−βL) / β − L*"
    )
    axes.loglog(betas, [end.median() for end in ends], "s-", label="L(X∞) − L*, median of 100 runs")
    axes.loglog(betas, [end.min() for end in ends], "v-", label="L(X∞) − L*, best run")
    axes.set(xlabel="β", ylabel="error", title="Error against β, for L = 1 + |x|² in d = 2")
    axes.legend(fontsize="small")
    return figure


def rastrigin(x: Tensor) -> Tensor:
    return ((x - 1).square() + 3 - 3 * torch.cos(2 * torch.pi * x)).sum()


def diagnostics() -> Figure:
    point = torch.zeros(200, dtype=torch.float64, requires_grad=True)
    optimizer, records = CBO([point], lr=0, beta=5, scheme=Euler(lam=1, sigma=0.7, h=0.1), seed=0), []
    for _ in range(50):
        optimizer.step(lambda: rastrigin(point + 0.2))
        records.append(optimizer.diagnostics)
    return plot.diagnostics(records)


def animate_swarm(path: Path) -> None:
    box = [-3, -3], [3, 3]
    run = minimize(rastrigin, box, n_particles=50, gamma=0.15, zeta=0.6, max_evals=1400, history=True, seed=0)
    plot.animate(rastrigin, box, run).save(path, writer="pillow", dpi=70)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=".", help="folder for the pictures")
    out = parser.parse_args().out
    out.mkdir(parents=True, exist_ok=True)
    for draw in (decay, stability, error, diagnostics):
        draw().savefig(path := out / f"{draw.__name__}.png")
        print(f"Wrote {path}")
    animate_swarm(path := out / "swarm.gif")
    print(f"Wrote {path}")
