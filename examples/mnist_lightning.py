"""Train a whole network on MNIST with no gradient, under Lightning."""

import argparse
from typing import Any

import digits
import lightning as L
import torch
import torch.nn.functional as F

from torch_cbo import CBO
from torch_cbo.lightning import CBOCallback

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--model", choices=digits.MODELS, default="wide")
parser.add_argument("--data", default="data", help="MNIST's folder; it is downloaded if need be")
parser.add_argument("--steps", type=int, help="enough for about a minute, if not given")
parser.add_argument("--seed", type=int, default=0)
args = parser.parse_args()
steps = args.steps or digits.STEPS[args.model]


class Classifier(L.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.net = digits.MODELS[args.model]()

    def training_step(self, batch: digits.Split, batch_idx: int) -> torch.Tensor:
        x, y = batch
        loss = F.cross_entropy(self.net(x), y)
        self.log("loss", loss, prog_bar=True)
        return loss

    def configure_optimizers(self) -> Any:
        optimizer = CBO(self.parameters())
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps, optimizer.defaults["lr"] / 20)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


torch.manual_seed(args.seed)
train, test = digits.load(args.data)
model = Classifier()
trainer = L.Trainer(max_steps=steps, limit_train_batches=steps, devices=1, callbacks=[CBOCallback()])
trainer.fit(model, digits.batches(train, 128))
print(f"Test accuracy: {digits.accuracy(model.net, test):.2%}")
