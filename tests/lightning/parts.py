"""Small modules and trainers for the Lightning tests."""

import lightning as L
import pytest
import torch
from torch import nn
from torch.nn.utils import parameters_to_vector
from torch.utils.data import DataLoader, TensorDataset

import torch_ekf as ekf

EXPLICIT = {"p0": 0.1, "r": 0.1, "q": 1e-6}
ACCELERATORS = ["cpu", *["cuda"] * torch.cuda.is_available()]
# Lightning's advice on workers and logging intervals, and its own deprecations.
quiet = pytest.mark.filterwarnings(r"ignore:::(lightning|torch\.utils|copyreg).*")


def trainer(**options):
    off = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    return L.Trainer(**{"accelerator": "cpu", "devices": 1, **dict.fromkeys(off, False), **options})


def mlp():
    torch.manual_seed(1)
    return nn.Sequential(nn.Linear(2, 4), nn.Tanh(), nn.Linear(4, 1))


def table(rows=24):
    x = torch.randn(rows, 2, generator=torch.Generator().manual_seed(2))
    return x, x[:, :1].sin() + 0.5 * x[:, 1:]


def loader(batch_size=4, rows=24):
    return DataLoader(TensorDataset(*table(rows)), batch_size)


def weights(module):
    return parameters_to_vector(module.parameters()).detach().cpu()


class Automatic(L.LightningModule):
    def __init__(self, make=None, raw=False):
        super().__init__()
        self.net, self.raw = mlp(), raw
        self.make = make or (lambda net: ekf.GEKF(net, **EXPLICIT))

    def configure_optimizers(self):
        return self.make(self.net)

    def training_step(self, batch, batch_idx):
        x, y = batch
        return self.optimizers(use_pl_optimizer=not self.raw).observe(self.net(x), y)


class Manual(Automatic):
    def __init__(self, make=None, raw=False):
        super().__init__(make, raw)
        self.automatic_optimization = False

    def training_step(self, batch, batch_idx):
        return self.optimizers(use_pl_optimizer=not self.raw).update(*batch)


class ManualObserve(Manual):
    def training_step(self, batch, batch_idx):
        opt = self.optimizers()
        self.manual_backward(opt.observe(self.net(batch[0]), batch[1]))
        opt.step()
