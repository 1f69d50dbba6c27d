"""Pictures of a run, on matplotlib."""

from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from . import _checks
from ._minimize.function import Objective, input_types
from ._minimize.result import MinimizeResult
from ._minimize.settings import Settings
from ._values import as_float64
from .diagnostics import Diagnostics

if TYPE_CHECKING:
    import matplotlib.pyplot as plt
    from matplotlib.animation import FuncAnimation
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
else:
    plt = _checks.extra("matplotlib.pyplot", "plot")
    FuncAnimation = _checks.extra("matplotlib.animation", "plot").FuncAnimation

__all__ = ["animate", "diagnostics", "swarm"]

_PANELS = {
    "Loss": ("mean_loss", "weighted_loss", "best_loss"),
    "Spread about the consensus": ("spread", "consensus_move"),
    "β": ("beta",),
    "Effective sample size": ("effective_sample_size", "non_finite"),
}
_GRID = 120


def diagnostics(records: Iterable[Diagnostics]) -> "Figure":
    """Four panels over a run, from `optimizer.diagnostics` as kept after each step or every few.

    If the run had no exploration, the paper's predicted decay is drawn beside the spread.
    """
    records = list(records)
    if not records or not all(isinstance(record, Diagnostics) for record in records):
        raise ValueError("records must hold optimizer.diagnostics, read after each of one or more steps.")
    figure, grid = plt.subplots(2, 2, figsize=(9, 6), sharex=True, layout="constrained")
    steps, first = [record.step for record in records], records[0]
    for axes, (title, names) in zip(grid.flat, _PANELS.items(), strict=True):
        for name in names:
            axes.plot(steps, [getattr(record, name) for record in records], label=name, linewidth=1)
        axes.set_title(title)
    rho = first.predicted_contraction
    if all(not record.exploring and record.predicted_contraction == rho for record in records):
        predicted = first.spread * rho ** ((as_float64(steps) - first.step) / 2)
        grid[0, 1].plot(steps, predicted, "k--", label="predicted (Lemma 2.1)")
    for axes, name in ((grid[0, 1], "spread"), (grid[1, 0], "beta")):
        if any(getattr(record, name) > 0 for record in records):
            axes.set_yscale("log", nonpositive="mask")
    for axes in grid.flat:
        axes.legend()
    figure.supxlabel("step")
    return figure


class _Scene:
    """A landscape, and the swarm's place on it at each step."""

    def __init__(
        self, fn: Callable[[Tensor], Any], bounds: Any, run: MinimizeResult | Sequence[Tensor]
    ) -> None:
        states = run.history if isinstance(run, MinimizeResult) else ()
        swarms = [state.particles for state in states] if isinstance(run, MinimizeResult) else run
        self.swarms = [as_float64(particles) for particles in swarms]
        self._path = [state.consensus.tolist() for state in states]
        settings = Settings({"bounds": bounds, "seed": 0})
        region = settings.region
        if not self.swarms or any(particles.shape[1:] != (2,) for particles in self.swarms):
            raise ValueError(
                "run must be a 2-D result of minimize(…, history=True), or a list of (N, 2) tensors."
            )
        if len(region.low) != 2:
            raise ValueError(f"bounds must be (low, high) with two coordinates each, got {bounds!r}.")
        shares = torch.linspace(0, 1, _GRID, dtype=torch.float64, device="cpu")
        ticks = [torch.lerp(low, high, shares) for low, high in zip(region.low, region.high, strict=True)]
        grid = torch.stack(torch.meshgrid(*ticks, indexing="xy"), -1).flatten(0, 1)
        self._values = Objective(fn, input_types(settings), settings)(grid).view(_GRID, _GRID)
        self._ticks = [tick.tolist() for tick in ticks]

    def stage(self, axes: "Axes") -> Callable[[int], Any]:
        """Draw the landscape, and return a function that shows the swarm at a step."""
        x, y = self._ticks
        axes.contourf(x, y, self._values, levels=20, cmap="Blues_r")
        axes.set(xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))
        (dots,) = axes.plot(
            [], [], "o", color="orange", markersize=4, markeredgecolor="black", markeredgewidth=0.3
        )
        (trail,) = axes.plot([], [], "*-", color="red", markersize=11, markevery=[-1], linewidth=1)

        def show(step: int) -> None:
            dots.set_data(*self.swarms[step].T.tolist())
            trail.set_visible(bool(self._path))
            if self._path:
                trail.set_data(*zip(*self._path[: step + 1], strict=True))
            axes.set_title(f"step {step}")

        return show


def swarm(
    fn: Callable[[Tensor], Any], bounds: Any, run: MinimizeResult | Sequence[Tensor], panels: int = 4
) -> "Figure":
    """The swarm on the contours of a 2-D `fn` within `bounds`, at steps from the first to the last.

    `run` is a result of `minimize(…, history=True)`, whose consensus is traced in red, or a list of
    `optimizer.particles`.
    """
    scene, gaps = _Scene(fn, bounds, run), _checks.whole("panels", panels, 2) - 1
    # Most of the motion comes early.
    steps = sorted({round((len(scene.swarms) - 1) * (panel / gaps) ** 2) for panel in range(panels)})
    size = (2.8 * len(steps), 3)
    figure, grid = plt.subplots(1, len(steps), figsize=size, sharey=True, squeeze=False, layout="constrained")
    for axes, step in zip(grid.flat, steps, strict=True):
        scene.stage(axes)(step)
    return figure


def animate(
    fn: Callable[[Tensor], Any], bounds: Any, run: MinimizeResult | Sequence[Tensor]
) -> "FuncAnimation":
    """As `swarm`, with a frame for each step. Store it with `.save("swarm.gif")`."""
    scene = _Scene(fn, bounds, run)
    figure, axes = plt.subplots(figsize=(4, 4))
    return FuncAnimation(figure, scene.stage(axes), frames=len(scene.swarms), interval=150)
