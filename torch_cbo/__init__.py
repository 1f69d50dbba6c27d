"""Consensus-based optimization as a drop-in, gradient-free PyTorch optimizer."""

from . import schemes, theory
from ._ledger import MinimizeResult
from ._minimize import minimize
from ._optimizer import CBO
from .diagnostics import Diagnostics

__all__ = ["CBO", "Diagnostics", "MinimizeResult", "minimize", "schemes", "theory"]
