import lightning as L
import torch
import torch.nn.functional as F
from helpers import data, small_net

from torch_cbo import CBO


class Classifier(L.LightningModule):
    def __init__(self, dtype=torch.float32, **settings):
        super().__init__()
        self.net = small_net(dtype=dtype)
        self.settings = {"n_particles": 8, "lr": 0.5, "seed": 0, **settings}

    def loss(self, batch):
        return F.cross_entropy(self.net(batch[0].to(self.net[0].weight.dtype)), batch[1])

    def training_step(self, batch, batch_idx):
        self.log("loss", loss := self.loss(batch))
        return loss

    def configure_optimizers(self):
        return CBO(self.parameters(), **self.settings)


def loader(batches=4, size=16):
    x, y = (torch.cat(parts) for parts in zip(*map(data, range(batches)), strict=True))
    return torch.utils.data.DataLoader(torch.utils.data.TensorDataset(x, y), size)


def trainer(**options):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    return L.Trainer(
        **{"max_epochs": 1, "accelerator": "cpu", "enable_model_summary": False, **quiet, **options}
    )
