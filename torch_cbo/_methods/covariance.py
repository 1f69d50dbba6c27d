"""CMA-ES as a method of the optimizer: `CBO(params, noise="covariance")`."""

from collections.abc import Iterable

import torch
from torch import Tensor

from .._values import as_float64
from .cma import CMA
from .points import PointMethod

DEFAULT_LR = 0.5
_TIED_GROWTH, _LARGEST_TIED = 1.3, 1e3  # While all losses are equal, the Gaussian widens, up to this size.


def refuse(names: Iterable[str]) -> None:
    """Raises for the first of these settings, which were given beside noise="covariance"."""
    for name in names:
        raise ValueError(f'noise="covariance" sets its own drift, size and weights, so it takes no {name}.')


class Covariance(PointMethod):
    """For one swarm. The Gaussian lies about the model's weights, in units of the exploration.

    So a schedule for lr scales it, and weights that are changed from outside only shift it.
    """

    separable, follows_weights, checks_answer = False, True, True

    def start(self) -> None:
        unit = as_float64(self.context.scale)
        self._keep(CMA(torch.zeros_like(unit), torch.ones_like(unit), 1.0, torch.Generator()), unit)

    def _keep(self, cma: CMA, unit: Tensor) -> None:
        state = {"shape": cma.shape, "size": as_float64(cma.size), "path": cma.path, "unit": unit}
        # As bits, since libraries cast the floats in a state, or move them to devices that have no float64.
        self.state = {name: tensor.contiguous()[None].view(torch.int64) for name, tensor in state.items()}

    def tell(self, losses: Tensor) -> None:
        context, state = self.context, {k: bits.view(torch.float64)[0] for k, bits in self.state.items()}
        assert context.weights is not None
        both = as_float64(torch.cat([context.weights[None], context.scale[None], self.x[0]]))
        weights, unit, x = both[0], both[1], both[2:]
        generator = torch.Generator().manual_seed(context.last_seed)
        cma = CMA(torch.zeros_like(weights), state["shape"], float(state["size"]), generator)
        cma.path, cma.n = state["path"].clone(), len(x)
        if losses.min() == losses[losses.isfinite()].max():
            cma.size *= _TIED_GROWTH if cma.deviations().max() < _LARGEST_TIED else 1
        else:
            # The last step's draw is made again: in a narrow direction, rounding would pass for a long step.
            drawn = cma.ask()
            rounding = 4 * torch.finfo(self.x.dtype).eps * (x.abs() + weights.abs())
            if not (is_drawn := (weights + state["unit"] * drawn - x).abs() <= rounding).all():
                cma.expect(drawn.where(is_drawn | (x == weights).all(0), (x - weights) / state["unit"]))
            cma.tell(losses[0])
        generator.manual_seed(context.generator.initial_seed())
        center, cma.consensus = weights + state["unit"] * cma.consensus, torch.zeros_like(weights)
        new = torch.cat([center[None], center + unit * cma.ask()]).to(self.x.dtype)
        if not new.isfinite().all():
            raise FloatingPointError(
                'noise="covariance" gave weights that are not finite. Nothing was changed.'
            )
        new = new.to(self.x.device)
        self.consensus, self.x = new[None, :1], new[None, 1:]
        self._keep(cma, unit)
