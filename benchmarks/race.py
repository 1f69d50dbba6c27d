"""Test accuracy against seconds on MNIST, beside CBXpy, EvoTorch and Adam; then step time and memory.

Every method runs alone, with the same threads. The settings are the best that were found for each with
--validate.
"""

import statistics
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import peers
import scaling
import speed
from common import Data, Trainer, cbo, mnist, parser, table, train

Curve = list[tuple[float, float]]  # Seconds and accuracy, each a mean over the seeds.
PEERS = ("CBXpy, notebook", "CBXpy, tuned", "EvoTorch PGPE, tuned")

OURS: dict[str, dict[str, Any]] = {
    "linear": {"rank": 1, "n_particles": 256, "batch": 256},
    "mlp": {"rank": 1, "n_particles": 256, "lr": 0.08},
    "cnn": {"n_particles": 64, "batch": 32, "lr": 0.1},
}
CBXPY = {
    "linear": {"n": 50, "noise": 0.01, "batch": 256},
    "mlp": {"n": 24, "noise": 0.01, "batch": 512},
    "cnn": {"n": 50, "noise": 0.05, "batch": 64},
}
PGPE = {
    "linear": {"n": 50, "lr": 0.002, "noise": 0.01, "batch": 256},
    "mlp": {"n": 50, "lr": 0.003, "noise": 0.01, "batch": 256},
    "cnn": {"n": 30, "lr": 0.01, "noise": 0.03, "batch": 64},
}


def entries(name: str) -> dict[str, tuple[Callable[..., Trainer], float, dict[str, Any]]]:
    """Each method, the seconds that its schedule spans, and its settings."""
    return {
        "torch_cbo, 3 s": (cbo, 3, {}),
        "torch_cbo, 12 s": (cbo, 12, {}),
        "torch_cbo with per_sample=False, 12 s": (cbo, 12, {"per_sample": False, **OURS[name]}),
        PEERS[0]: (peers.cbxpy_notebook, 60, {"batch": 64}),
        PEERS[1]: (peers.cbxpy_tuned, 60, CBXPY[name]),
        PEERS[2]: (peers.pgpe, 60, PGPE[name]),
        "Adam (uses gradients)": (peers.adam, 3, {}),
    }


def rows(name: str, data: Data, curves: dict[str, Curve]) -> Iterator[list[str]]:
    for label, (method, seconds, settings) in entries(name).items():
        seeds = range(args.peer_seeds if label in PEERS else 3)
        runs = [train(name, method, data, seed, seconds=seconds, points=12, **settings) for seed in seeds]
        curves[label] = [
            (statistics.mean(point[0] for point in stage), statistics.mean(point[2] for point in stage))
            for stage in zip(*runs, strict=False)
        ]
        ends = [run[-1][2] for run in runs]
        yield [
            name,
            label,
            str(seconds),
            f"{statistics.mean(ends):.2f}%",
            f"{min(ends):.2f} to {max(ends):.2f}",
        ]


def verdict(name: str, curves: dict[str, Curve]) -> list[str]:
    peer = max(PEERS, key=lambda label: curves[label][-1][1])
    mark = curves[peer][-1][1]
    cells = []
    for kind in ("torch_cbo,", "torch_cbo with"):
        ours = (point for label in curves if label.startswith(kind) for point in curves[label])
        reached = min((seconds for seconds, accuracy in ours if accuracy >= mark), default=None)
        cells.append("not within 12 s" if reached is None else f"{reached:.2f} s")
    return [name, peer, f"{mark:.2f}%", *cells]


def race(data: Data, picture: Path) -> None:
    results: dict[str, dict[str, Curve]] = {name: {} for name in OURS}
    header = ["model", "method", "seconds", "mean accuracy", "range"]
    table(header, (row for name, curves in results.items() for row in rows(name, data, curves)))
    table(
        ["model", "best peer", "its accuracy at 60 s", "we reach it in", "with per_sample=False"],
        (verdict(*r) for r in results.items()),
    )
    figure, panels = plt.subplots(1, 3, figsize=(11, 4), sharey=True, layout="constrained")
    for axes, (name, curves) in zip(panels, results.items(), strict=True):
        for label, curve in curves.items():
            style = "o-" if label.startswith("torch_cbo") else ".--" if label in PEERS else "k:"
            axes.semilogx(*zip(*curve, strict=True), style, label=label, markersize=4)
        axes.set(title=name, xlabel="seconds", ylim=(50, 100))
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("test accuracy (%)")
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, fontsize="small"
    )
    figure.savefig(picture)


if __name__ == "__main__":
    parts = ["speed", "scaling", "race"]
    arguments = parser(__doc__)
    arguments.add_argument("--parts", nargs="+", choices=parts, default=parts)
    arguments.add_argument(
        "--picture", type=Path, default=Path(__file__).parents[1] / "docs/pictures/race.png"
    )
    arguments.add_argument("--peer-seeds", type=int, default=3, help="for the runs of 60 seconds")
    args = arguments.parse_args()
    if "speed" in args.parts:
        speed.main()
    if "scaling" in args.parts:
        scaling.main()
    if "race" in args.parts:
        race(mnist(args.data, args.validate), args.picture)
