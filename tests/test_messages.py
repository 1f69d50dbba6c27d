"""What the user sees: where warnings point, and what a printed record shows."""

import pytest
import torch

from torch_cbo import CBO, minimize


def test_a_warning_points_at_the_users_call():
    x = torch.zeros(2, requires_grad=True)
    with pytest.warns(UserWarning, match="CBO") as caught:
        CBO([x]).step(lambda: x.sum().item())
        minimize(lambda x: x.sum(), (torch.tensor([1e7]), torch.tensor([1e7 + 10])), max_evals=20)
    assert [each.filename for each in caught] == [__file__] * 2


def test_a_printed_record_shows_every_number():
    x = torch.zeros(2, requires_grad=True)
    (optimizer := CBO([x])).step(lambda: (x - 1).square().sum())
    record = optimizer.diagnostics
    assert f"spread={record.spread}" in repr(record) and "scoring='batched'" in repr(record)
