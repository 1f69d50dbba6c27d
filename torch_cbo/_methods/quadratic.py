"""A quadratic model of the last points scored, which ranks new points before they are paid for.

The design is that of lq-CMA-ES (Hansen, "A global surrogate assisted CMA-ES"): the model is linear, then has
squares, then all products, as the points come to allow, and the better points weigh more in the fit.
"""

import math

import torch
from torch import Tensor

_MOST_FULL = 20  # Coordinates. Beyond, a fit with all products would take longer than most functions do.
_SPARE = 1.1  # Points that a fit needs for each coefficient.
_KEPT = 0.75  # The share of the points, the best ones, that is fitted.
_BEST_WEIGHT = 20.0  # That of the worst point is 1.
_RIDGE = 1e-13


class Quadratic:
    """In float64 on the CPU. Points are fitted as (x − center) @ transform."""

    def __init__(self, dim: int) -> None:
        rows, columns = torch.triu_indices(dim, dim, 1, device="cpu")
        squares = torch.arange(dim, device="cpu")
        self._pairs = torch.cat([squares, rows]), torch.cat([squares, columns])
        self._sizes = [0, dim] + [len(self._pairs[0])] * (dim <= _MOST_FULL)  # Terms of the second degree.
        self._dim, self._terms = dim, 0
        self.points = torch.empty(0, dim, dtype=torch.float64, device="cpu")
        self.values = self.points[:, 0]

    def add(self, points: Tensor, values: Tensor) -> None:
        if not math.isfinite(values.sum()):
            points, values = points[values.isfinite()], values[values.isfinite()]
        most = 2 * (1 + self._dim + self._sizes[-1])
        self.points = torch.cat([self.points, points])[-most:]
        self.values = torch.cat([self.values, values])[-most:]

    def fit(self, center: Tensor, transform: Tensor) -> bool:
        """False if the points are too few, or determine nothing."""
        count, dim = self.points.shape
        if count < dim + 2:
            return False
        self._center, self._transform = center, transform
        self._terms = max(size for size in self._sizes if not size or count >= _SPARE * (1 + dim + size))
        kept = min(count, max(int(_KEPT * count), int(_SPARE * (1 + dim + self._terms)) + 1))
        values, rows = self.values.topk(kept, largest=False)
        weights = torch.linspace(_BEST_WEIGHT, 1, kept, dtype=torch.float64, device="cpu")
        features = self._features(self.points.index_select(0, rows)).mul_(weights[:, None])
        self._range = float(values[-1] - values[0])
        targets = (values - values[0]).div_(self._range).mul_(weights)
        gram = features.T @ features
        gram.diagonal().mul_(1 + _RIDGE).add_(1e-300)
        self._coefficients = torch.linalg.solve_ex(gram, targets @ features)[0]
        return math.isfinite(self._coefficients.sum())

    def _features(self, points: Tensor) -> Tensor:
        z = (points - self._center) @ self._transform
        first, second = (z.index_select(1, index[: self._terms]) for index in self._pairs)
        return torch.cat([z.new_ones(len(z), 1), z, first.mul_(second)], 1)

    def __call__(self, points: Tensor) -> Tensor:
        """Its values, up to a constant."""
        return (self._features(points) @ self._coefficients).mul_(self._range)

    def agreement(self, count: int) -> float:
        """Kendall's rank correlation between the model and the last `count` values."""
        true, fitted = self.values[-count:], self(self.points[-count:])
        signs = (true[:, None] - true).sign_()
        pairs = float(signs.abs().sum())
        return float(signs.mul_((fitted[:, None] - fitted).sign_()).sum()) / pairs if pairs else 0.0

    def step(self, longest: float) -> Tensor:
        """From the center toward the minimum, in the fitted coordinates. It goes downhill at a saddle too."""
        slope, half = self._coefficients[1 : 1 + self._dim], self._center.new_zeros(self._dim, self._dim)
        half[tuple(index[: self._terms] for index in self._pairs)] = self._coefficients[1 + self._dim :]
        curvatures, axes = torch.linalg.eigh(half + half.T)
        least = float(torch.linalg.vector_norm(slope)) / longest + 1e-300
        slopes = slope @ axes
        lengths = slopes / (curvatures.abs() if self._terms else least)
        return axes @ lengths.nan_to_num_(0.0).clamp_(-longest, longest).neg_()
