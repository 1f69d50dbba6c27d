"""Pretrained models, each with something to learn. For fine_tuning.py.

The texts are TREC's questions (Li and Roth) and SST-2's sentences (Socher et al.). They lie in the files
text/trec-train.tsv, trec-test.tsv, sst2-train.tsv and sst2-test.tsv, which have a header and then a label, a
tab and a text on each line. TREC's labels are in the order of `TOPICS`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import digits
import torch
import torch.nn.functional as F
from torch import Tensor, nn

ENCODER, LANGUAGE_MODEL = "sentence-transformers/all-MiniLM-L6-v2", "distilbert/distilgpt2"
TOPICS = {
    "trec": [
        "What does it mean? Why? How?",
        "What thing, animal, food or product?",
        "What does the abbreviation stand for?",
        "Who is the person?",
        "Where is the place, city or country?",
        "How many? When? What number or date?",
    ],
    "sst2": ["A terrible movie.", "A great movie."],
}
PROMPTS = {
    "trec": (" This asks for a", [" reason", " thing", " word", " person", " place", " number"]),
    "sst2": (" It was", [" terrible", " great"]),
}
_HELD_OUT = 1000
Batch = tuple[Any, Tensor]


@dataclass
class Job:
    """The model turns inputs into logits. `take` gives the inputs and labels of some samples."""

    model: nn.Module
    take: Callable[[Tensor], Batch]
    train: Tensor  # The numbers of the samples.
    held_out: Tensor
    batch_size: int = 16
    on_errors: bool = False

    @property
    def params(self) -> list[Tensor]:
        return [param for param in self.model.parameters() if param.requires_grad]

    def batch(self) -> Batch:
        return self.take(self.train[torch.randint(len(self.train), (self.batch_size,))])

    def loss(self, inputs: Any, labels: Tensor) -> Tensor:
        logits = self.model(inputs)
        return (
            (logits.argmax(1) != labels).float().mean() if self.on_errors else F.cross_entropy(logits, labels)
        )

    @torch.no_grad()
    def accuracy(self) -> float:
        batches = map(self.take, self.held_out.split(50))
        return 100 * torch.cat([self.model(x).argmax(1) == y for x, y in batches]).float().mean().item()


def _text_job(model: Any, tokenizer: Any, folder: str, name: str, validate: bool, prompt: str = "") -> Job:
    """To `validate`, the last training texts are held out in place of the test set."""
    files = (Path(folder, "text", f"{name}-{part}.tsv").read_text("utf-8") for part in ("train", "test"))
    train, test = ([line.split("\t") for line in file.splitlines()[1:]] for file in files)
    labels = torch.tensor([int(label) for label, _ in train + test])
    tokens = tokenizer([" ".join(text.split()[:24]) + prompt for _, text in train + test]).input_ids

    def take(rows: Tensor) -> Batch:
        device, texts = next(model.parameters()).device, [torch.tensor(tokens[row]) for row in rows.tolist()]
        ids = nn.utils.rnn.pad_sequence(texts, batch_first=True, padding_value=-1).to(device)
        return (ids.clamp(min=0), (ids >= 0).long()), labels[rows].to(device)

    rows, count = torch.arange(len(labels)), len(train) - _HELD_OUT
    return Job(model.eval(), take, rows[:count], rows[count : len(train)] if validate else rows[len(train) :])


class Encoder(nn.Module):
    """The class is the nearest of some descriptions, or a new head's. The last two blocks train."""

    def __init__(self, descriptions: Any, has_head: bool) -> None:
        from transformers import AutoModel

        super().__init__()
        self.encoder = AutoModel.from_pretrained(ENCODER).requires_grad_(False)
        self.encoder.encoder.layer[-2:].requires_grad_()
        with torch.no_grad():
            self.register_buffer(
                "classes", F.normalize(self.mean(descriptions.input_ids, descriptions.attention_mask))
            )
        self.head = nn.Linear(*self.classes.shape[::-1]) if has_head else None

    def mean(self, ids: Tensor, mask: Tensor) -> Tensor:
        return (self.encoder(ids, mask).last_hidden_state * mask[..., None]).sum(1) / mask.sum(
            1, keepdim=True
        )

    def forward(self, inputs: tuple[Tensor, Tensor]) -> Tensor:
        vectors = self.mean(*inputs)
        return 20 * F.normalize(vectors) @ self.classes.T if self.head is None else self.head(vectors)


def encoder(data: str, name: str = "trec", validate: bool = False, has_head: bool = False) -> Job:
    from transformers import AutoTokenizer

    tokenizer = AutoTokenizer.from_pretrained(ENCODER)
    model = Encoder(tokenizer(TOPICS[name], padding=True, return_tensors="pt"), has_head)
    return _text_job(model, tokenizer, data, name, validate)


class Prompted(nn.Module):
    """The class is the likeliest of a few words after the text. All weights train."""

    def __init__(self, words: list[int]) -> None:
        from transformers import AutoModel

        super().__init__()
        self.transformer = AutoModel.from_pretrained(LANGUAGE_MODEL)
        self.register_buffer("words", self.transformer.get_input_embeddings().weight[words].detach())

    def forward(self, inputs: tuple[Tensor, Tensor]) -> Tensor:
        ids, mask = inputs
        hidden = self.transformer(ids, use_cache=False).last_hidden_state
        is_last = F.one_hot(mask.sum(1) - 1, ids.shape[1])
        return (hidden * is_last[..., None]).sum(1) @ self.words.T


def language_model(data: str, name: str = "sst2", validate: bool = False) -> Job:
    from transformers import AutoTokenizer

    tokenizer, (prompt, words) = AutoTokenizer.from_pretrained(LANGUAGE_MODEL), PROMPTS[name]
    model = Prompted([ids[0] for ids in tokenizer(words).input_ids])
    return _text_job(model, tokenizer, data, name, validate, prompt)


class Quantised(nn.Module):
    """A convolution whose filters are frozen integers, times a scale for each."""

    def __init__(self, layer: nn.Conv2d, bits: int) -> None:
        super().__init__()
        most, weight = 2 ** (bits - 1) - 1, layer.weight.detach()
        self.register_buffer("unit", weight.abs().amax((1, 2, 3), keepdim=True).clamp(min=1e-12) / most)
        self.register_buffer("levels", (weight / self.unit).round().to(torch.int8))
        self.scale = nn.Parameter(torch.ones_like(self.unit))  # Relative, so that one rate suits all filters.
        self.stride, self.padding = layer.stride, layer.padding

    def forward(self, x: Tensor) -> Tensor:
        return F.conv2d(x, self.levels * (self.unit * self.scale), None, self.stride, self.padding)


def vision(data: str, validate: bool = False, bits: int = 4) -> Job:
    """ResNet-18 gets a head for MNIST's digits, and is then quantised. Scales and biases train on errors."""
    import timm

    model = timm.create_model("resnet18.a1_in1k", pretrained=True, num_classes=0).eval().requires_grad_(False)
    images, labels = map(torch.cat, zip(*digits.load(data), strict=True))

    def take(rows: Tensor) -> Batch:
        device = next(model.parameters()).device
        return F.pad(images[rows].to(device), (2,) * 4, "replicate").expand(-1, 3, -1, -1), labels[rows].to(
            device
        )

    rows = torch.arange(len(labels))
    x, y = take(rows[:2000])
    features = torch.cat([model(part) for part in x.split(200)])
    model.fc = nn.Linear(512, 10)
    adam = torch.optim.Adam(model.fc.parameters(), 1e-2, weight_decay=1e-3)
    for _ in range(300):
        adam.zero_grad()
        F.cross_entropy(model.fc(features), y).backward()
        adam.step()
    model.fc.requires_grad_(False).zero_grad()
    for module in list(model.modules()):
        for name, layer in module.named_children():
            if isinstance(layer, nn.Conv2d):
                setattr(module, name, Quantised(layer, bits))
            elif isinstance(layer, nn.BatchNorm2d):
                layer.bias.requires_grad_()
    start = 50_000 if validate else 60_000
    return Job(model, take, rows[2000:50_000], rows[start : start + 2 * _HELD_OUT], 32, on_errors=True)


JOBS: dict[str, Callable[..., Job]] = {
    "encoder": encoder,
    "encoder-with-head": partial(encoder, has_head=True),
    "language-model": language_model,
    "quantised-vision": vision,
}
