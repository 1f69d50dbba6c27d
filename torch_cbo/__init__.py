"""Consensus-based optimization as a drop-in, gradient-free PyTorch optimizer."""

from . import _legacy, schemes, theory, variants
from ._black_box.module import BlackBox
from ._minimize.ask_tell import Minimizer
from ._minimize.for_scipy import scipy_method
from ._minimize.minimizer import minimize
from ._minimize.result import MinimizeResult
from ._minimize.sampler import sample
from ._optim.optimizer import CBO
from .diagnostics import Diagnostics

__version__ = "0.1.0"
__all__ = [
    "CBO",
    "BlackBox",
    "Diagnostics",
    "MinimizeResult",
    "Minimizer",
    "minimize",
    "sample",
    "schemes",
    "scipy_method",
    "theory",
    "variants",
]

# Pickles then name no private module.
BlackBox.__module__ = CBO.__module__ = MinimizeResult.__module__ = Minimizer.__module__ = __name__
_legacy.install()
