"""The time-discrete schemes of Ha, Jin and Kim.

Each multiplies a particle's gap to the consensus by 1 − γ − η, where η has mean 0 and variance ζ².
Z below is a standard normal draw.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Generator, Tensor

from . import _checks

__all__ = ["Euler", "Exponential", "General", "PredictorCorrector", "Scheme"]


class Scheme(ABC):
    """What all schemes have in common. To supply a law of your own, use `General`."""

    gamma: float
    zeta: float

    @property
    def stable(self) -> bool:
        """Whether (1 − γ)² + ζ² < 1, so that the swarm reaches consensus in mean square."""
        return math.hypot(1 - self.gamma, self.zeta) < 1

    @abstractmethod
    def eta(self, shape: tuple[int, ...], generator: Generator, dtype: torch.dtype = torch.float32) -> Tensor:
        """Independent draws of η, on the generator's device."""


def _normal(shape: tuple[int, ...], generator: Generator, dtype: torch.dtype, std: float) -> Tensor:
    return torch.normal(0, std, shape, generator=generator, dtype=dtype, device=generator.device)


@dataclass(frozen=True)
class General(Scheme):
    """The update with any law of η: η = ζ · `law(shape, generator)`, or ζZ without a `law`.

    `law` returns independent draws of mean 0 and variance 1. It must draw from the generator that it is
    given, or runs will not repeat.
    """

    gamma: float
    zeta: float
    law: Callable[[tuple[int, ...], Generator], Tensor] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "gamma", _checks.number("gamma", self.gamma, 0))
        object.__setattr__(self, "zeta", _checks.number("zeta", self.zeta, 0))
        if self.law is not None and not callable(self.law):
            raise TypeError(f"law must be a function of (shape, generator), got {self.law!r}.")

    def eta(self, shape: tuple[int, ...], generator: Generator, dtype: torch.dtype = torch.float32) -> Tensor:
        if self.law is None:
            return _normal(shape, generator, dtype, self.zeta)
        draws = self.law(shape, generator)
        if not isinstance(draws, Tensor) or draws.shape != shape:
            got = tuple(draws.shape) if isinstance(draws, Tensor) else type(draws).__name__
            raise ValueError(f"law must return a tensor of shape {tuple(shape)}, got {got}.")
        return self.zeta * draws.to(generator.device, dtype)


@dataclass(frozen=True)
class _Model(Scheme):
    """A discretisation, with step `h`, of the continuous model with drift `lam` and noise `sigma`."""

    lam: float
    sigma: float
    h: float

    def __post_init__(self) -> None:
        for name in ("lam", "sigma", "h"):
            value = _checks.number(name, getattr(self, name), 0, strict=name != "sigma")
            object.__setattr__(self, name, value)
        for name, value in zip(("gamma", "zeta"), self._moments(), strict=True):
            object.__setattr__(self, name, value)

    @abstractmethod
    def _moments(self) -> tuple[float, float]:
        """γ and ζ."""

    def eta(self, shape: tuple[int, ...], generator: Generator, dtype: torch.dtype = torch.float32) -> Tensor:
        return _normal(shape, generator, dtype, self.zeta)


class Euler(_Model):
    """Model A: γ = λh and η = σ√h Z. Stable if λ > σ²/2 and h < (2λ − σ²)/λ²."""

    def _moments(self) -> tuple[float, float]:
        return self.lam * self.h, self.sigma * math.sqrt(self.h)


class PredictorCorrector(_Model):
    """Model B: γ = 1 − exp(−λh) and η = exp(−λh) σ√h Z. Stable if (1 + σ²h) exp(−2λh) < 1."""

    def _moments(self) -> tuple[float, float]:
        decay = -self.lam * self.h
        return -math.expm1(decay), math.exp(decay) * self.sigma * math.sqrt(self.h)


class Exponential(_Model):
    """Model C: the gap is multiplied by exp(−(λ + σ²/2)h + σ√h Z). Stable if λ > σ²/2, at any h.

    The paper's general form of this model gives η the opposite sign, which is another, mirrored, law.
    """

    def _moments(self) -> tuple[float, float]:
        decay, variance = -self.lam * self.h, self.sigma**2 * self.h
        return -math.expm1(decay), math.exp(decay + variance / 2) * math.sqrt(-math.expm1(-variance))

    def eta(self, shape: tuple[int, ...], generator: Generator, dtype: torch.dtype = torch.float32) -> Tensor:
        shock = _normal(shape, generator, dtype, self.sigma * math.sqrt(self.h))
        return (1 - self.gamma) - (shock - (self.lam + self.sigma**2 / 2) * self.h).exp()


def _choose(scheme: Any, gamma: Any, zeta: Any, default: tuple[float, float]) -> Scheme:
    if scheme is None:
        return General(default[0] if gamma is None else gamma, default[1] if zeta is None else zeta)
    if not isinstance(scheme, Scheme):
        raise TypeError(f"scheme must be an instance of a class in torch_cbo.schemes, got {scheme!r}.")
    if gamma is not None or zeta is not None:
        raise ValueError(f"scheme={scheme} replaces gamma and zeta, got gamma={gamma}, zeta={zeta} as well.")
    return scheme
