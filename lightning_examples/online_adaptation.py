"""Keep a pretrained network right while its plant drifts, by filtering its last layer."""

import argparse
import copy

import lightning as L
import matplotlib.pyplot as plt
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torch_ekf as ekf


class Adapter(L.LightningModule):
    def __init__(self, net):
        super().__init__()
        self.automatic_optimization = False
        self.net, self.frozen = net, copy.deepcopy(net).requires_grad_(False)
        net[:-1].requires_grad_(False)  # the filter leaves frozen weights out
        self.losses = []

    def configure_optimizers(self):
        return ekf.GEKF(self.net, r=0.05**2, q=1e-5)  # q is the variance of a weight's drift

    def training_step(self, batch, _):
        x, y = batch
        adapted = self.optimizers().update(x, y)  # the loss before the step: a true forecast
        self.losses.append([float(nn.functional.mse_loss(self.frozen(x), y)), float(adapted)])


def plant(wear):
    """One sample for each entry of `wear`, which runs from 0 (new) to 1."""
    x, wear = 4 * torch.rand(len(wear), 2) - 2, wear[:, None]
    y = (1 - 0.6 * wear) * (1.5 * x[:, :1]).sin() + (1 + wear) * x[:, 1:].tanh() + 0.5 * wear
    return TensorDataset(x, y + 0.05 * torch.randn_like(y))


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--accelerator", default="cpu")
    parser.add_argument("--devices", type=int, default=1)
    parser.add_argument("--quick", action="store_true", help="a short run")
    parser.add_argument("--plot", default="online_adaptation.png")
    args = parser.parse_args(argv)
    torch.manual_seed(0)
    net = nn.Sequential(nn.Linear(2, 24), nn.Tanh(), nn.Linear(24, 1))
    ekf.fit(ekf.GEKF(net), *plant(torch.zeros(2000)).tensors, epochs=2, progress=False)

    module = Adapter(net)
    stream = plant(torch.linspace(-0.25, 1, 300 if args.quick else 3000).clamp_min(0))
    trainer = L.Trainer(
        accelerator=args.accelerator,
        devices=args.devices,
        max_epochs=1,
        use_distributed_sampler=False,
        logger=False,
        enable_checkpointing=False,
        enable_model_summary=False,
        enable_progress_bar=not args.quick,
    )
    # Lightning's own sampler would shuffle the stream, so deal it out in order.
    turns = range(trainer.global_rank, len(stream), trainer.world_size)
    trainer.fit(module, DataLoader(stream, sampler=turns))

    losses = torch.tensor(module.losses)
    frozen, adapted = losses[len(losses) // 2 :].mean(0).sqrt().tolist()
    if trainer.is_global_zero:
        print(f"RMSE over the second half: frozen {frozen:.3f}, adapted {adapted:.3f}")
        figure, axes = plt.subplots(figsize=(8, 3.5), layout="constrained")
        axes.semilogy(losses.unfold(0, 50, 1).mean(2).sqrt(), label=["frozen", "adapted"])
        axes.axhline(0.05, color="0.5", linestyle=":", label="noise")
        axes.set(xlabel="sample", ylabel="RMSE over 50 samples", title="A plant that wears")
        axes.legend()
        figure.savefig(args.plot)
        plt.close(figure)
    return {"frozen": frozen, "adapted": adapted}


if __name__ == "__main__":
    main()
