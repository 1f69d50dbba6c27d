"""Pick five of twenty stocks, so that they fall as little as possible from their peak in the next month.

The prices are the S&P 500 sample that skfolio ships. The network trains on 1991 to 2010. The result is the
mean of that largest fall from 2016 to 2022, in percent.
"""

from functools import cache, partial

import torch
import torch.nn.functional as F
import training
from skfolio.datasets import load_sp500_dataset
from torch import Tensor, nn

HELD, MONTH, YEAR = 5, 21, 252  # Stocks, and trading days.


@cache
def days(first: int, last: int) -> tuple[Tensor, Tensor]:
    """For each day of these years: the stocks' features (20, 6), and their next month's prices (20, 22)."""
    table = load_sp500_dataset().loc[f"{first - 1}" : f"{last}"]
    prices = torch.tensor(table.to_numpy(), dtype=torch.float32).unfold(0, YEAR + MONTH + 1, 1)
    returns = prices[..., : YEAR + 1].log().diff()
    market = returns.mean(1, keepdim=True)
    risks = [returns[..., -span:].std(-1).add(1e-3).log() for span in (MONTH, 3 * MONTH, YEAR)]
    trends = [returns[..., -span:].sum(-1) for span in (MONTH, YEAR)]
    features = torch.stack([*risks, *trends, (returns * market).mean(-1)], -1)
    features = (features - features.mean(1, keepdim=True)) / features.std(1, keepdim=True)
    return features, prices[..., YEAR:] / prices[..., YEAR, None]


def drawdown(prices: Tensor) -> Tensor:
    return 100 * (1 - prices / prices.cummax(-1).values).amax(-1)


def loss(scores: Tensor, prices: Tensor) -> Tensor:
    return drawdown(prices[torch.arange(len(prices))[:, None], scores.topk(HELD).indices].mean(1))


def job(seed: int, years: tuple[int, int]) -> training.Job:
    model, (x, prices) = (
        nn.Sequential(nn.Linear(6, 16), nn.Tanh(), nn.Linear(16, 1), nn.Flatten()),
        days(*years),
    )
    batch = training.batches(*days(1991, 2010))
    return training.Job(model, batch, loss, lambda: loss(model(x), prices).mean().item(), 500, 0.01)


def regression(job: training.Job) -> float:
    """Predict each stock's own fall, and hold those that seem safest."""
    return training.train(job, lambda scores, prices: F.mse_loss(scores, -drawdown(prices).log1p()))


if __name__ == "__main__":
    parser = training.parser(__doc__)
    parser.add_argument("--validate", action="store_true", help="report on 2011 to 2015")
    args = parser.parse_args()
    years = (2011, 2015) if args.validate else (2016, 2022)
    print(f"All twenty stocks: {drawdown(days(*years)[1].mean(1)).mean():.4g}")
    peers = {
        "Score function": training.grid(training.score_function, sigma=(0.03, 0.1, 0.3, 1)),
        "Regression": [partial(regression)],
    }
    training.compare(partial(job, years=years), peers, args)
