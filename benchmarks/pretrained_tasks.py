"""Two pretrained models from the Hugging Face hub, each with something left to learn. For adapt.py."""

from pydoc_data.topics import topics

import torch
import torch.nn.functional as F
from tasks import Task, digit_splits
from torch import Tensor, nn


def _norms(model: nn.Module) -> list[Tensor]:
    model.eval().requires_grad_(False)
    norms = [module for module in model.modules() if isinstance(module, nn.LayerNorm | nn.BatchNorm2d)]
    return [param.requires_grad_() for module in norms for param in module.parameters()]


def distilgpt2(data: str, lines: int = 4) -> Task:
    """Its norms, on the text of Python's language reference, in batches of so many `lines`."""
    from transformers import AutoModelForCausalLM, AutoTokenizer

    name = "distilbert/distilgpt2"
    model, tokenizer = AutoModelForCausalLM.from_pretrained(name), AutoTokenizer.from_pretrained(name)
    paragraphs = {" ".join(part.split()) for text in topics.values() for part in text.split("\n\n")}
    rows = torch.tensor([ids[:17] for ids in tokenizer(sorted(paragraphs)).input_ids if len(ids) > 16])
    held_out, train = rows[::16], rows[torch.arange(len(rows)) % 16 > 0]

    def loss(rows: Tensor) -> Tensor:
        logits = model(rows[:, :-1], use_cache=False).logits
        return F.cross_entropy(logits.flatten(0, 1), rows[:, 1:].flatten())

    def batch() -> tuple[Tensor]:
        return (train[torch.randint(len(train), (lines,))],)

    return Task(_norms(model), batch, loss, lambda: loss(held_out), 60, {"n_particles": 16})


def resnet18(data: str, whole: bool = False) -> Task:
    """With a head fitted to clean digits, on digits of half the contrast. Its norms, or all of it."""
    import timm

    model = timm.create_model("resnet18.a1_in1k", pretrained=True, num_classes=0).eval()
    (x, y), (held_x, held_y) = ((F.pad(x, (2,) * 4, "replicate"), y) for x, y in digit_splits(data))
    x, held_x = x.expand(-1, 3, -1, -1), held_x[:1000].expand(-1, 3, -1, -1)
    with torch.no_grad():
        features = model(x[:2000])
    model.fc = nn.Linear(512, 10)
    fit = torch.optim.Adam(model.fc.parameters(), 1e-2, weight_decay=1e-3)
    for _ in range(300):
        fit.zero_grad()
        F.cross_entropy(model.fc(features), y[:2000]).backward()
        fit.step()

    def loss(x: Tensor, y: Tensor) -> Tensor:
        return F.cross_entropy(model(x / 2), y)

    def batch() -> tuple[Tensor, Tensor]:
        return x[rows := torch.randint(len(y), (32,))], y[rows]

    params = list(model.parameters()) if whole else _norms(model)
    settings = {"n_particles": 16, "rank": 1 if whole else None}
    return Task(params, batch, loss, lambda: loss(held_x, held_y[:1000]), 60, settings)
