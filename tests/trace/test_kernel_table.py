"""Every kernel in the table takes an ordinary call of its function, and gives the right losses."""

import pytest
from helpers import check
from kernel_uses import USES

from torch_cbo._trace.kernels import KERNELS, general


@pytest.mark.parametrize("function", KERNELS, ids=lambda function: function.__name__)
def test_the_kernel_is_taken_and_right_and_can_be_done_without(function, monkeypatch):
    kernel, taken = KERNELS[function], []

    def noting(*args, **kwargs):
        taken.append((result := kernel(*args, **kwargs)) is not None)
        return result

    monkeypatch.setattr(general, "_AWKWARD_BYTES", 0)
    monkeypatch.setitem(KERNELS, function, noting)
    check(*USES[function](), rank=1)
    assert any(taken)
    monkeypatch.setitem(KERNELS, function, lambda *args, **kwargs: None)
    check(*USES[function]())
