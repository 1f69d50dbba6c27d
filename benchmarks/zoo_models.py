"""The models of zoo.py. Their weights and batches are random, since a step's cost depends on neither."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from common import MODELS
from torch import Tensor, nn

FEW = {"n_particles": 16}
LOW_RANK = {"n_particles": 16, "rank": 1}


@dataclass
class Animal:
    model: nn.Module
    loss: Callable[[], Any]
    settings: dict[str, Any] = field(default_factory=dict)

    @property
    def params(self) -> list[Tensor]:
        return [param for param in self.model.parameters() if param.requires_grad]


class Apply(nn.Module):
    def __init__(self, function: Callable[[Any], Tensor]) -> None:
        super().__init__()
        self.function = function

    def forward(self, x: Any) -> Tensor:
        return self.function(x)


def classifier(x: Tensor, *layers: nn.Module, **settings: Any) -> Animal:
    model, y = nn.Sequential(*layers).eval(), torch.randint(10, (len(x),))
    return Animal(model, lambda: F.cross_entropy(model(x), y), settings)


def recurrent(kind: type[nn.Module], width: int = 32, **settings: Any) -> Animal:
    layers = kind(width // 2, width, batch_first=True), Apply(lambda out: out[0][:, -1]), nn.Linear(width, 10)
    return classifier(torch.randn(32, 20, width // 2), *layers, **settings)


def transformer(width: int = 32, **settings: Any) -> Animal:
    layer = nn.TransformerEncoderLayer(width, 4, 2 * width, batch_first=True)
    head = Apply(lambda h: h.mean(1)), nn.Linear(width, 10)
    return classifier(torch.randn(32, 16, width), layer, *head, **settings)


def conv1d() -> Animal:
    layers = nn.Conv1d(4, 16, 5), nn.ReLU(), nn.MaxPool1d(2), nn.Conv1d(16, 16, 5), nn.ReLU()
    head = nn.AdaptiveAvgPool1d(1), nn.Flatten(), nn.Linear(16, 10)
    return classifier(torch.randn(32, 4, 128), *layers, *head)


def embedding(*reader: nn.Module) -> Animal:
    layers = nn.Embedding(50_000, 64), *reader, Apply(lambda h: h.mean(1)), nn.Linear(64, 10)
    return classifier(torch.randint(50_000, (128, 32)), *layers, rank=1)


def vit() -> Animal:
    import timm

    sizes = {"img_size": 32, "patch_size": 8, "embed_dim": 64, "depth": 4, "num_heads": 4, "num_classes": 10}
    return classifier(torch.randn(32, 3, 32, 32), timm.models.VisionTransformer(**sizes))


def resnet18(trained: type[nn.Module], **settings: Any) -> Animal:
    from torchvision.models import resnet18

    model = resnet18(num_classes=10).requires_grad_(False)
    for module in model.modules():
        if isinstance(module, trained):
            module.requires_grad_()
    return classifier(torch.randn(16, 3, 64, 64), model, **settings)


def distilgpt2(lora: bool) -> Animal:
    from transformers import GPT2Config, GPT2LMHeadModel

    model: Any = GPT2LMHeadModel(GPT2Config(n_layer=6))
    if lora:
        from peft import LoraConfig, get_peft_model

        model = get_peft_model(model, LoraConfig(r=4, target_modules=["c_attn"], fan_in_fan_out=True))
    model, tokens = model.eval(), torch.randint(50_000, (4, 32))
    return Animal(model, lambda: model(tokens, labels=tokens).loss, FEW if lora else LOW_RANK)


def digits(name: str) -> Animal:
    return classifier(torch.randn(128, 1, 28, 28), MODELS[name]())


def volumes() -> Animal:
    layers = nn.Conv3d(4, 16, 3), nn.GroupNorm(4, 16), nn.ReLU(), nn.ConvTranspose3d(16, 10, 2, 2)
    return classifier(torch.randn(4, 4, 16, 16, 16), *layers, Apply(lambda h: h.mean((2, 3, 4))))


def training(make: Callable[[], Animal]) -> Animal:
    """With dropout, and batch norm on the batch's own statistics."""
    animal = make()
    animal.model.train()
    return animal


def looped(make: Callable[[], Animal]) -> Animal:
    """Its loss is a Python number, which cannot be batched."""
    animal = make()
    return Animal(animal.model, lambda: animal.loss().item(), animal.settings)


ZOO: dict[str, Callable[[], Animal]] = {
    "mlp": partial(digits, "mlp"),
    "cnn": partial(digits, "cnn"),
    "lstm": partial(recurrent, nn.LSTM),
    "gru": partial(recurrent, nn.GRU),
    "transformer": transformer,
    "lstm-256": partial(recurrent, nn.LSTM, 256, **LOW_RANK),
    "transformer-256": partial(transformer, 256, **LOW_RANK),
    "conv1d": conv1d,
    "conv3d": volumes,
    "embedding": embedding,
    "embedding-gru": lambda: embedding(nn.GRU(64, 64, batch_first=True), Apply(lambda out: out[0])),
    "vit": vit,
    "resnet18": partial(resnet18, nn.Module, **LOW_RANK),
    "resnet18-norms": partial(resnet18, nn.BatchNorm2d, **FEW),
    "resnet18-head": partial(resnet18, nn.Linear),
    "distilgpt2": partial(distilgpt2, lora=False),
    "distilgpt2-lora": partial(distilgpt2, lora=True),
}
ZOO |= {f"{name}-training": partial(training, ZOO[name]) for name in ("transformer", "resnet18")}
ZOO |= {f"{name}-looped": partial(looped, ZOO[name]) for name in ("mlp", "cnn", "vit", "resnet18-head")}
