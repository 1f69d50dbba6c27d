"""Draw a swarm over a 2-D landscape, and the diagnostics of the paper's scheme."""

import argparse
import math
from pathlib import Path

import torch

from torch_cbo import CBO, minimize, plot, schemes

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=".", help="folder for the pictures")
out = parser.parse_args().out
out.mkdir(parents=True, exist_ok=True)


def rastrigin(x: torch.Tensor) -> torch.Tensor:
    return ((x - 1).square() + 3 - 3 * torch.cos(2 * math.pi * x)).sum()


bounds = ([-3, -3], [3, 3])
result = minimize(
    rastrigin, bounds, n_particles=50, gamma=0.15, zeta=0.6, max_evals=1400, history=True, seed=0
)
plot.swarm(rastrigin, bounds, result).savefig(out / "swarm.png")
plot.animate(rastrigin, bounds, result).save(out / "swarm.gif", writer="pillow", dpi=70)

point = torch.zeros(200, dtype=torch.float64, requires_grad=True)
optimizer, records = CBO([point], lr=0, beta=5, scheme=schemes.Euler(lam=1, sigma=0.7, h=0.1), seed=0), []
for _ in range(50):
    optimizer.step(lambda: rastrigin(point + 0.2))
    assert optimizer.diagnostics is not None
    records.append(optimizer.diagnostics)
plot.diagnostics(records).savefig(out / "diagnostics.png")
print(f"Wrote swarm.png, swarm.gif and diagnostics.png in {out}")
