"""Train networks that have no useful gradient on MNIST.

With `surrogate=True`, each gives the same outputs, but backpropagation sees a smooth function in place of the
hard one. That is the usual way to train them, and CBO has no need of it.
"""

import argparse
from itertools import islice

import digits
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from tqdm import tqdm

from torch_cbo import CBO


class Network(nn.Module):
    """784 inputs, 128 hidden units and 10 outputs, unless a subclass has other layers."""

    def __init__(self, surrogate: bool = False) -> None:
        super().__init__()
        self.surrogate = surrogate
        self.make_layers()

    def make_layers(self) -> None:
        self.hidden, self.out = nn.Linear(784, 128), nn.Linear(128, 10)

    def hard(self, function, smooth, x: Tensor) -> Tensor:
        """`function(x)`, with the gradient of `smooth(x)` if there is to be a surrogate."""
        if not self.surrogate:
            return function(x)
        soft = smooth(x)
        return function(x).detach() + (soft - soft.detach())

    def choice(self, scores: Tensor) -> Tensor:
        """1 for the highest score, and 0 for the others."""
        return self.hard(lambda s: (s == s.amax(-1, keepdim=True)).to(s), lambda s: s.softmax(-1), scores)


class Spiking(Network):
    """Leaky integrate-and-fire neurons, over four time steps."""

    def forward(self, x: Tensor) -> Tensor:
        x, potential, total = x.flatten(1), 0, 0
        for _ in range(4):
            potential = 0.8 * potential + self.hidden(x)
            spikes = self.hard(lambda v: (v > 1).to(v), lambda v: torch.atan(3 * (v - 1)) / 3, potential)
            potential, total = potential - spikes.detach(), total + self.out(spikes)
        return total / 4


class Chain(Network):
    """Two layers. A subclass changes the activation, or the weights that the layers apply."""

    def activation(self, x: Tensor) -> Tensor:
        return x.relu()

    def applied(self, layer: nn.Linear, weight: Tensor) -> Tensor:
        return weight

    def forward(self, x: Tensor) -> Tensor:
        x = F.linear(x.flatten(1), self.applied(self.hidden, self.hidden.weight), self.hidden.bias)
        return F.linear(self.activation(x), self.applied(self.out, self.out.weight), self.out.bias)


class BinaryWeights(Chain):
    """Each weight is the sign of a latent one, times one scale for the layer."""

    def applied(self, layer: nn.Linear, weight: Tensor) -> Tensor:
        return self.hard(torch.sign, F.hardtanh, weight) / layer.in_features**0.5


class BinaryActivations(Chain):
    def activation(self, x: Tensor) -> Tensor:
        return self.hard(torch.sign, F.hardtanh, x)


class Int8(Chain):
    """The weights and the hidden activations are rounded to eight bits."""

    def rounded(self, x: Tensor, scale: float) -> Tensor:
        return self.hard(torch.round, lambda v: v, (x / scale).clamp(-128, 127)) * scale

    def activation(self, x: Tensor) -> Tensor:
        return self.rounded(x.relu(), 1 / 8)

    def applied(self, layer: nn.Linear, weight: Tensor) -> Tensor:
        return self.rounded(weight, 1 / 128)


class Staircase(Chain):
    """The activation has five levels."""

    def activation(self, x: Tensor) -> Tensor:
        return self.hard(torch.round, lambda v: v, x.clamp(0, 4))


class ArgmaxAttention(Network):
    """The tokens are the image's four bands of seven rows. Each reads the token that it scores highest."""

    def make_layers(self) -> None:
        self.embed, self.out = nn.Linear(196, 64), nn.Linear(4 * 64, 10)
        self.query, self.key, self.value = nn.Linear(64, 8), nn.Linear(64, 8), nn.Linear(64, 64)

    def forward(self, x: Tensor) -> Tensor:
        tokens = self.embed(x.reshape(-1, 4, 196)).relu()
        attention = self.choice(self.query(tokens) @ self.key(tokens).mT / 8**0.5)
        return self.out((tokens + attention @ self.value(tokens)).relu().flatten(1))


class HardExperts(Network):
    """A router sends each image's hidden units to one of four experts."""

    def make_layers(self) -> None:
        self.hidden, self.router = nn.Linear(784, 128), nn.Linear(128, 4)
        self.experts = nn.ModuleList(nn.Linear(128, 10) for _ in range(4))

    def forward(self, x: Tensor) -> Tensor:
        hidden = self.hidden(x.flatten(1)).relu()
        chosen = self.choice(self.router(hidden))
        return sum(chosen[:, i, None] * expert(hidden) for i, expert in enumerate(self.experts))


NETWORKS: dict[str, type[Network]] = {
    "spiking": Spiking,
    "binary-weights": BinaryWeights,
    "binary-activations": BinaryActivations,
    "int8": Int8,
    "staircase": Staircase,
    "argmax-attention": ArgmaxAttention,
    "hard-experts": HardExperts,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--network", choices=NETWORKS, default="spiking")
    parser.add_argument("--data", default="data", help="MNIST's folder")
    parser.add_argument("--steps", type=int, default=3000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--compile", action="store_true", help="it pays for the spiking network")
    args = parser.parse_args()

    torch.manual_seed(args.seed)
    model, (train, test) = NETWORKS[args.network](), digits.load(args.data)
    optimizer = CBO(model.parameters(), compile=args.compile)
    for x, y in tqdm(islice(digits.batches(train, 128), args.steps), total=args.steps):
        optimizer.step(lambda: F.cross_entropy(model(x), y))

    for name, way in optimizer.diagnostics.training.items():
        print(f"{name}: {way}")
    print(f"Test accuracy: {digits.accuracy(model, test):.2%}")
