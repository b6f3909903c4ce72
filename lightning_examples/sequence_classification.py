"""Tell three noisy waveforms apart with a GRU, under the cross-entropy cost."""

import argparse
import math

import lightning as L
import matplotlib.pyplot as plt
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset
from torchmetrics.classification import MulticlassConfusionMatrix

import torch_ekf as ekf

CLASSES = ("sine", "square", "sawtooth")


class Classifier(L.LightningModule):
    def __init__(self):
        super().__init__()
        self.gru, self.head = nn.GRU(1, 8, batch_first=True), nn.Linear(8, len(CLASSES))

    def forward(self, x):
        return self.head(self.gru(x)[0].mean(1))

    def configure_optimizers(self):
        return ekf.GEKF(self.parameters(), cost="cross_entropy", p0=0.3, q=1e-4)

    def training_step(self, batch, _):
        x, labels = batch
        return self.optimizers().observe(self(x), labels)


def waveforms(count, length=24):
    """Of equal power, and of random period and phase."""
    phase = (torch.arange(length) / (8 + 4 * torch.rand(count, 1)) + torch.rand(count, 1)) % 1
    sine = (2 * math.pi * phase).sin()
    shapes = torch.stack([2**0.5 * sine, sine.sign(), 3**0.5 * (2 * phase - 1)])
    labels = torch.randint(len(CLASSES), (count,))
    x = shapes[labels, torch.arange(count)] + 0.2 * torch.randn(count, length)
    return x[..., None], labels


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--accelerator", default="cpu")
    parser.add_argument("--devices", type=int, default=1)
    parser.add_argument("--quick", action="store_true", help="a short run")
    parser.add_argument("--plot", default="sequence_classification.png")
    args = parser.parse_args(argv)
    torch.manual_seed(0)
    train, (x_test, labels) = TensorDataset(*waveforms(2400)), waveforms(600)

    module = Classifier()
    trainer = L.Trainer(
        accelerator=args.accelerator,
        devices=args.devices,
        max_steps=120 if args.quick else 300,
        logger=False,
        enable_checkpointing=False,
        enable_model_summary=False,
        enable_progress_bar=not args.quick,
    )
    trainer.fit(module, DataLoader(train, batch_size=8, shuffle=True))

    with torch.no_grad():
        confusion = MulticlassConfusionMatrix(len(CLASSES), sync_on_compute=False)
        counts = confusion(module.cpu()(x_test), labels)
    accuracy = float(counts.trace() / counts.sum())
    if trainer.is_global_zero:
        print(f"Test accuracy: {accuracy:.1%}")
        figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.5), layout="constrained")
        for label in range(len(CLASSES)):
            left.plot(x_test[labels == label][0] - 4 * label, ".-")
        left.set(xlabel="time step", yticks=[0, -4, -8], yticklabels=CLASSES, title="Examples")
        right.imshow(counts.numpy(), cmap="Blues", vmax=2 * int(counts.max()))
        for row, column in torch.ones_like(counts).nonzero().tolist():
            right.text(column, row, int(counts[row, column]), ha="center", va="center")
        right.set(xticks=range(3), xticklabels=CLASSES, yticks=range(3), yticklabels=CLASSES)
        right.set(xlabel="predicted", ylabel="true", title=f"Accuracy {accuracy:.1%}")
        figure.savefig(args.plot)
        plt.close(figure)
    return {"accuracy": accuracy}


if __name__ == "__main__":
    main()
