"""The rates, conditions and bounds of Ha, Jin and Kim.

All of them assume one η per coordinate shared by all particles, a fixed β, a fixed objective and no added
exploration. Mini-batches, `beta=None`, `noise="independent"` and `lr > 0` are outside them. For a bare γ and
ζ, pass `schemes.General(gamma, zeta)`.
"""

import math

import torch
from torch import Tensor

from . import _checks, schemes
from ._values import as_float64
from .schemes import Scheme

__all__ = [
    "admissible_betas",
    "almost_sure_rate",
    "condition_holds",
    "consensus_gap_bound",
    "error_bound",
    "laplace_estimate",
    "laplace_value",
    "largest_stable_h",
    "log_growth_rate",
    "mean_rate",
    "mean_square_rate",
    "steps_to_spread",
    "support_error_bound",
]


def mean_rate(scheme: Scheme) -> float:
    """1 − γ: what a step multiplies E(Xⁱ − Xʲ) by. Lemma 2.1 (i).

    It holds for any objective under shared noise. A small mean does not promise a small gap in any one run.
    """
    return 1 - scheme.gamma


def mean_square_rate(scheme: Scheme) -> float:
    """ρ = (1 − γ)² + ζ²: what a step multiplies E|Xⁱ − Xʲ|² by. Lemma 2.1 (ii).

    Under shared noise the swarm reaches consensus in mean square just if ρ < 1 (Theorem 2.1). That says
    nothing of where: it need not be at a minimum.
    """
    return (1 - scheme.gamma) ** 2 + scheme.zeta**2


def almost_sure_rate(scheme: Scheme) -> float:
    """1 − ρ: in each run, a squared gap is at most exp(−n Yₙ) times its start, and Yₙ tends to this.

    Lemma 2.1 (iii) and Theorem 2.1, under shared noise. A positive rate is sufficient for consensus in almost
    every run, but not necessary: `log_growth_rate` gives the exact exponent.
    """
    return 1 - mean_square_rate(scheme)


def log_growth_rate(scheme: Scheme, samples: int = 1_000_000) -> float:
    """E log|1 − γ − η|: in almost every run, log|gap| grows by this much a step in the long run.

    It holds under shared noise. Consensus is almost sure if it is negative, which it can be
    while ρ > 1. This is a seeded Monte-Carlo estimate, good to about 1/√samples.
    """
    shape = (_checks.whole("samples", samples, 1),)
    eta = scheme.eta(shape, torch.Generator().manual_seed(0), torch.float64)
    return float((1 - scheme.gamma - eta).abs().log().mean())


def steps_to_spread(scheme: Scheme, start: float, target: float) -> int:
    """The steps that take the root-mean-square gap between particles from `start` to at most `target`.

    From Lemma 2.1 (ii), under shared noise. The mean is over runs; a single run may need more or fewer.
    """
    ratio = _checks.number("target", target, 0, strict=True) / _checks.number("start", start, 0, strict=True)
    if ratio >= 1:
        return 0
    rho = _stable_rate(scheme)
    return math.ceil(2 * math.log(ratio) / math.log(rho) - 1e-9) if rho else 1


def largest_stable_h(model: type[Scheme], lam: float, sigma: float) -> float:
    """The h at which a model stops being stable in mean square. Corollary 2.1, under shared noise.

    `model` is the class `Euler`, `PredictorCorrector` or `Exponential`. Every smaller h is stable, and the
    bound itself is not. It is infinite if every h is stable, and 0 if small steps are not: that is, if
    λ ≤ σ²/2. Model B alone then turns stable again at large h, which `scheme.stable` tells.
    """
    _checks.one_of("model", model, schemes.Euler, schemes.PredictorCorrector, schemes.Exponential)
    margin = 2 * _checks.number("lam", lam, 0, strict=True) - _checks.number("sigma", sigma, 0) ** 2
    if model is schemes.PredictorCorrector and margin == 0:
        return math.inf  # 1 + x < exp(x) for every x > 0.
    if margin <= 0:
        return 0.0
    return margin / lam**2 if model is schemes.Euler else math.inf


def consensus_gap_bound(scheme: Scheme, start: Tensor, steps: int) -> float:
    """2ρⁿ Σₗ E maxᵢ (xⁱˡ − x̄ˡ)²: a bound on the mean over particles of E|Xⁱ − X*|² after n steps. Lemma 3.2.

    `start` is the first swarm, (N, d), or samples of it, (runs, N, d). It assumes shared noise, and bounds a
    mean over runs, not each run.
    """
    return 2 * mean_square_rate(scheme) ** _checks.whole("steps", steps, 0) * _start_spread(start)


def laplace_value(losses: Tensor, beta: float) -> float:
    """−(1/β) log E exp(−βL), from samples of L under the law that the particles start from.

    At large β a few samples carry the mean, and the estimate is then too high.
    """
    beta, losses = _checks.number("beta", beta, 0, strict=True), _samples(losses)
    return -float((-beta * losses).logsumexp(0) - math.log(len(losses))) / beta


def laplace_estimate(
    dim: int, beta: float, minimum: float = 0, *, density: float | None = None, hessian: Tensor | None = None
) -> float:
    """L* + (d/2) log β / β: what `laplace_value` approaches as β grows. Proposition 3.1.

    It assumes a smooth L with one global minimiser, where the Hessian is positive definite and the start
    has positive density. The error is O(1/β), which can outweigh the rest at modest β; give that `density`
    and the (d, d) `hessian` to include the 1/β term.
    """
    beta, dim = _checks.number("beta", beta, 0, strict=True), _checks.whole("dim", dim, 1)
    estimate = _checks.number("minimum", minimum) + dim / 2 * math.log(beta) / beta
    if density is None and hessian is None:
        return estimate
    if (
        hessian is None
        or hessian.shape != (dim, dim)
        or (eigenvalues := torch.linalg.eigvalsh(hessian))[0] <= 0
    ):
        raise ValueError(f"hessian must be positive definite, of shape ({dim}, {dim}); got {hessian}.")
    log_density = math.log(_checks.number("density", density, 0, strict=True))
    return (
        estimate + (float(eigenvalues.log().sum()) / 2 - dim / 2 * math.log(2 * math.pi) - log_density) / beta
    )


def condition_holds(
    scheme: Scheme, beta: float, start: Tensor, losses: Tensor, *, c_l: float, l_min: float, epsilon: float
) -> bool:
    """Whether the condition of Theorem 3.2 holds, with its expectations taken from samples:

        (1 − ε) E exp(−βL) ≥ 2 C_L √((1 + ρ)(γ² + ζ²)) β exp(−β L_m) Σₗ E maxᵢ (xⁱˡ − x̄ˡ)² / (1 − exp(ρ − 1))

    `start` holds first swarms, (N, d) or (runs, N, d), and `losses` samples of L under their law. You vouch
    for `l_min` = inf L > 0 and for `c_l`, a bound on the Hessian's norm everywhere. It is False if ρ ≥ 1.
    It holds only for a swarm that starts small, and as a rule not for a neural network.
    """
    beta = _checks.number("beta", beta, 0, strict=True)
    return beta <= admissible_betas(scheme, start, losses, c_l=c_l, l_min=l_min, epsilon=epsilon)[1]


def admissible_betas(
    scheme: Scheme, start: Tensor, losses: Tensor, *, c_l: float, l_min: float, epsilon: float
) -> tuple[float, float]:
    """(low, high), such that `condition_holds` for low < β ≤ high. See there for what is assumed.

    Over exp(−β L_m), the left side falls with β and the right side rises, so low is 0, and high is 0 too if
    ρ ≥ 1. Small β meets the condition but makes `error_bound` empty: only the top of the range is of use.
    """
    c_l, l_min = _checks.number("c_l", c_l, 0, strict=True), _checks.number("l_min", l_min, 0, strict=True)
    gaps, spread, room = _samples(losses) - l_min, _start_spread(start), 1 - _fraction(epsilon)
    if gaps.min() < -1e-6 * l_min:
        raise ValueError(
            f"l_min={l_min} must be the infimum of L, but losses has {float(gaps.min()) + l_min}."
        )
    if not scheme.stable:
        return 0.0, 0.0
    rho = mean_square_rate(scheme)
    slope = (
        2 * c_l * math.sqrt((1 + rho) * (scheme.gamma**2 + scheme.zeta**2)) * spread / -math.expm1(rho - 1)
    )
    if slope == 0:
        return 0.0, math.inf
    low, high = 0.0, room / slope
    for _ in range(100):
        beta = (low + high) / 2
        low, high = (beta, high) if room * float((-beta * gaps).exp().mean()) >= slope * beta else (low, beta)
    return 0.0, low


def error_bound(losses: Tensor, beta: float, epsilon: float) -> float:
    """−(1/β) log E exp(−βL) − (log ε)/β: a bound on ess inf L(X∞). Theorem 3.2.

    It needs `condition_holds` at this β and ε. `losses` sample L at the start. The essential infimum is the
    best case over runs, so nothing is promised of a given run.
    """
    return laplace_value(losses, beta) - math.log(_fraction(epsilon)) / beta


def support_error_bound(delta: float, beta: float, epsilon: float) -> float:
    """δ + |log ε|/β: a bound on ess inf L(X∞) − L_m. Theorem A.1.

    It needs `condition_holds`, and L < L_m + δ wherever a particle can start. It bounds the best case over
    runs.
    """
    beta = _checks.number("beta", beta, 0, strict=True)
    return _checks.number("delta", delta, 0, strict=True) - math.log(_fraction(epsilon)) / beta


def _stable_rate(scheme: Scheme) -> float:
    if not scheme.stable:
        raise ValueError(
            f"{scheme} does not contract: (1 − gamma)² + zeta² = {mean_square_rate(scheme):.4g}."
        )
    return mean_square_rate(scheme)


def _fraction(epsilon: float) -> float:
    if not 0 < _checks.number("epsilon", epsilon) < 1:
        raise ValueError(f"epsilon must lie strictly between 0 and 1, got {epsilon!r}.")
    return epsilon


def _samples(losses: Tensor) -> Tensor:
    losses = as_float64(losses).flatten()
    if not len(losses) or not losses.isfinite().all():
        raise ValueError("losses must hold at least one sample, and only finite ones.")
    return losses


def _start_spread(start: Tensor) -> float:
    """Σₗ E maxᵢ (xⁱˡ − x̄ˡ)²."""
    start = as_float64(start)
    if start.dim() not in (2, 3) or not start.numel() or not start.isfinite().all():
        raise ValueError(f"start must be finite, of shape (N, d) or (runs, N, d); got {tuple(start.shape)}.")
    return float((start - start.mean(-2, keepdim=True)).square().amax(-2).sum(-1).mean())
