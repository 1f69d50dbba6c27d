"""`from_pretrained` gives a box the state in the checkpoint, or else that of a new box."""

import pytest
import torch
import transformers
from torch.testing import assert_close

from torch_cbo import BlackBox


class WithBox(transformers.BertModel):
    def __init__(self, config):
        super().__init__(config)
        self.box = BlackBox(torch.round, seed=7)
        self.post_init()


@pytest.mark.parametrize("stored", ["no box", "format 1", "a box"])
def test_from_pretrained_keeps_or_starts_the_state_of_a_box(stored, tmp_path):
    sizes = dict.fromkeys(["vocab_size", "hidden_size", "intermediate_size"], 8)
    model = WithBox(transformers.BertConfig(**sizes, num_hidden_layers=1, num_attention_heads=1))
    new = {name: part.clone() for name, part in model.box.state_dict().items()}
    model.box(torch.randn(16, 3, requires_grad=True)).sum().backward()
    missing = {"no box": list(new), "format 1": ["_extents"], "a box": []}[stored]
    state = {key: part for key, part in model.state_dict().items() if key.removeprefix("box.") not in missing}
    model.save_pretrained(tmp_path, state_dict=state)
    torch.use_deterministic_algorithms(True)  # Memory that was never written then holds NaN.
    try:
        box = WithBox.from_pretrained(tmp_path, dtype=torch.bfloat16).box
    finally:
        torch.use_deterministic_algorithms(False)
    assert_close(
        box.state_dict(), model.box.state_dict() | {key: new[key] for key in missing}, atol=0, rtol=0
    )
    box(torch.randn(16, 3, requires_grad=True)).sum().backward()
    assert box.diagnostics["sigma"] > 0
