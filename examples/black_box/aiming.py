"""A network throws a bouncing ball at a target, in a wind. The flight is simulated in NumPy.

The result is the mean distance from the target after 1.2 seconds, in metres.
"""

import numpy as np
import torch
import training
from torch import Tensor, nn

STEP, GRAVITY, DRAG, BOUNCE = 0.05, 9.8, 0.2, 0.8


def miss(throw: Tensor, scene: Tensor) -> np.ndarray:
    """`throw` is the change to a standard throw. `scene` has the target's two coordinates, and the wind."""
    (forward, up), (far, high, wind) = throw.numpy().T, scene.numpy().T
    x, y, forward, up = 0, 1, 3 + 2 * forward, 1.5 + 2 * up
    for _ in range(24):
        forward, up = forward + STEP * (wind - DRAG * forward), up - STEP * (GRAVITY + DRAG * up)
        x, y = x + STEP * forward, y + STEP * up
        y, up = abs(y), np.where(y < 0, -BOUNCE * up, up)
    return np.hypot(x - 4 - 2 * far, y - 0.8 - 0.3 * high)


def job(seed: int) -> training.Job:
    def scenes(count: int = 64) -> tuple[Tensor, Tensor]:
        return (scene := 2 * torch.rand(count, 3) - 1), scene

    model = nn.Sequential(nn.Linear(3, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 2))
    test = scenes(5000)[0]
    return training.Job(model, scenes, miss, lambda: float(miss(model(test), test).mean()), 1000, 0.003)


if __name__ == "__main__":
    peers = {"Score function": training.grid(training.score_function, sigma=(0.03, 0.1, 0.2, 0.3, 0.5, 1))}
    training.compare(job, peers, training.parser(__doc__).parse_args())
