"""Test accuracy on MNIST after a set number of steps, with a cosine schedule down to a tenth."""

from collections.abc import Iterator
from typing import Any

from common import cbo, mnist, parser, table, train

RUNS: dict[str, list[tuple[str, dict[str, Any]]]] = {
    "short": [
        ("linear", {"steps": 4000}),
        ("mlp", {"steps": 12_000}),
        ("mlp", {"steps": 12_000, "rank": 1, "n_particles": 512}),
    ],
    "cnn": [("cnn", {"steps": 14_000, "n_particles": 128, "batch": 64, "lr": 0.05})],
}


def rows() -> Iterator[list[str]]:
    data = mnist(args.data, args.validate)
    for name, settings in (run for group in args.runs for run in RUNS[group]):
        ((seconds, steps, accuracy),) = train(name, cbo, data, **settings)
        described = ", ".join(f"{key}={value}" for key, value in settings.items())
        yield [name, described, f"{steps:,}", f"{seconds:.0f}", f"{accuracy:.2f}%"]


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--runs", nargs="+", choices=RUNS, default=list(RUNS))
    args = arguments.parse_args()
    table(["model", "settings", "steps", "seconds", "accuracy"], rows())
