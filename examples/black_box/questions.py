"""Texts to route: the opening of a docstring of PyTorch's, and the part of PyTorch that it came from.

They are read from the installed torch, so nothing is downloaded. For encoder.py.
"""

import ast
import random
from pathlib import Path

import torch

TOPICS = {
    "ao": "quantization",
    "autograd": "automatic differentiation",
    "cuda": "CUDA",
    "distributed/checkpoint": "checkpoints",
    "distributed/elastic": "elastic training",
    "fx": "graph tracing",
    "nn": "neural network layers",
    "onnx": "ONNX",
}
_MOST = 500  # Of each topic.
Texts = list[tuple[str, int]]  # With the topic's place in TOPICS.


def _openings(folder: str) -> list[str]:
    files = (Path(torch.__file__).parent / folder).rglob("*.py")
    nodes = (node for file in files for node in ast.walk(ast.parse(file.read_bytes())))
    docstrings = (
        ast.get_docstring(node) for node in nodes if isinstance(node, ast.FunctionDef | ast.ClassDef)
    )
    texts = sorted(
        {" ".join(words[:10]).lower() for text in docstrings if len(words := (text or "").split()) > 3}
    )
    return random.Random(0).sample(texts, min(len(texts), _MOST))


def load() -> tuple[Texts, Texts, Texts]:
    """For training, validation and test. No text is there twice."""
    labels = {text: label for label, folder in enumerate(TOPICS) for text in _openings(folder)}
    random.Random(0).shuffle(texts := list(labels.items()))
    return texts[0::4] + texts[1::4], texts[2::4], texts[3::4]
