import gc

import matplotlib
import pytest
import torch

matplotlib.use("agg")
torch.set_num_threads(1)


def pytest_collection_modifyitems(items):
    """The longest files go first, so that the workers end together."""
    items.sort(key=lambda item: item.path.name not in ("test_examples.py", "test_accelerator.py"))
    gc.freeze()  # The collector would otherwise search all the imported libraries again and again.


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)
