"""MiniBatchGRHMC as the optimiser of a Lightning module."""

import lightning
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torch_grhmc as grhmc

ROWS, BATCH = 512, 64


class Classifier(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(2, 16), nn.ReLU(), nn.Linear(16, 2))

    def training_step(self, batch, number):
        x, y = batch
        return nn.functional.cross_entropy(self.net(x), y)

    def configure_optimizers(self):
        return grhmc.for_lightning(self, prior_scale="learned")


lightning.seed_everything(0, verbose=False)
x = torch.randn(2 * ROWS, 2)
y = (x[:, 0] * x[:, 1] > 0).long()
loader = DataLoader(TensorDataset(x[:ROWS], y[:ROWS]), BATCH, shuffle=True)
model = Classifier()
quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
trainer = lightning.Trainer(max_epochs=80, **quiet)
trainer.fit(model, loader)

chances = trainer.optimizers[0].posterior().predict(model.net, x[ROWS:]).softmax(-1).mean((0, 1))
print(f"held-out accuracy: {(chances.argmax(1) == y[ROWS:]).float().mean():.2f}")
