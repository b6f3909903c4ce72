"""Swap Adam for the EKF in a LightningModule: two lines change."""

import argparse

import lightning as L
import matplotlib.pyplot as plt
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torch_ekf as ekf


class WithAdam(L.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(2, 24), nn.Tanh(), nn.Linear(24, 1))
        self.curve = []

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=0.03)

    def training_step(self, batch, _):
        x, y = batch
        return nn.functional.mse_loss(self.net(x), y)

    def validation_step(self, batch, _):
        x, y = batch
        self.curve.append((self.global_step, float((self.net(x) - y).square().mean().sqrt())))


class WithEKF(WithAdam):
    def configure_optimizers(self):
        return ekf.GEKF(self.parameters())

    def training_step(self, batch, _):
        x, y = batch
        return self.optimizers().observe(self.net(x), y)


def surface(rows, noise):
    x = 4 * torch.rand(rows, 2) - 2
    return TensorDataset(x, (2 * x[:, :1]).sin() + x[:, 1:].cos() + noise * torch.randn(rows, 1))


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--accelerator", default="cpu")
    parser.add_argument("--devices", type=int, default=1)
    parser.add_argument("--quick", action="store_true", help="a short run")
    parser.add_argument("--plot", default="swap_adam.png")
    args = parser.parse_args(argv)
    torch.manual_seed(0)
    train, held_out = surface(1600, noise=0.02), surface(1000, noise=0.0)

    curves = {}
    for name, kind in (("Adam", WithAdam), ("GEKF", WithEKF)):
        torch.manual_seed(1)
        module = kind()
        trainer = L.Trainer(
            accelerator=args.accelerator,
            devices=args.devices,
            max_steps=100 if args.quick else 1000,
            val_check_interval=20,
            check_val_every_n_epoch=None,
            num_sanity_val_steps=0,
            logger=False,
            enable_checkpointing=False,
            enable_model_summary=False,
            enable_progress_bar=not args.quick,
        )
        trainer.fit(module, DataLoader(train, 16, shuffle=True), DataLoader(held_out, 1000))
        curves[name] = module.curve
    rmse = {name: curve[-1][1] for name, curve in curves.items()}

    if trainer.is_global_zero:
        print(f"Held-out RMSE: Adam {rmse['Adam']:.4f}, GEKF {rmse['GEKF']:.4f}")
        figure, axes = plt.subplots(figsize=(8, 3.5), layout="constrained")
        for name, curve in curves.items():
            axes.semilogy(*zip(*curve, strict=True), label=name)
        axes.set(xlabel="step", ylabel="held-out RMSE", title="The same network and batches")
        axes.legend()
        figure.savefig(args.plot)
        plt.close(figure)
    return rmse


if __name__ == "__main__":
    main()
