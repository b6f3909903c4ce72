"""Forecast the yearly sunspot number one year ahead, with an interval. Needs statsmodels."""

import argparse

import lightning as L
import matplotlib.pyplot as plt
import torch
from statsmodels.datasets import sunspots
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torch_ekf as ekf

LAGS, LAST_TRAINING_YEAR = 9, 1920


class Forecaster(nn.Module):
    """A linear path beside the hidden layer, since tanh alone cannot reach a record high."""

    def __init__(self):
        super().__init__()
        self.linear = nn.Linear(LAGS, 1)
        self.hidden = nn.Sequential(nn.Linear(LAGS, 4), nn.Tanh(), nn.Linear(4, 1))

    def forward(self, x):
        return self.linear(x) + self.hidden(x)


def rmse(forecast, actual):
    return float((forecast - actual).square().mean().sqrt())


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--accelerator", default="cpu")
    parser.add_argument("--devices", type=int, default=1)
    parser.add_argument("--quick", action="store_true", help="a short run")
    parser.add_argument("--plot", default="sunspots.png")
    args = parser.parse_args(argv)
    torch.manual_seed(0)
    table = torch.tensor(sunspots.load_pandas().data.to_numpy(), dtype=torch.float32)
    years, counts = table.T
    roots = counts.sqrt()  # the noise of a count grows with its size; that of its root does not
    mean, std = (f(roots[years <= LAST_TRAINING_YEAR]) for f in (torch.mean, torch.std))
    windows = ((roots - mean) / std).unfold(0, LAGS + 1, 1)
    x, y, past = windows[:, :-1], windows[:, -1:], years[LAGS:] <= LAST_TRAINING_YEAR

    trainer = L.Trainer(
        accelerator=args.accelerator,
        devices=args.devices,
        max_epochs=2 if args.quick else 10,
        logger=False,
        enable_checkpointing=False,
        enable_model_summary=False,
        enable_progress_bar=not args.quick,
    )
    loader = DataLoader(TensorDataset(x[past], y[past]), batch_size=4, shuffle=True)
    trainer.fit(ekf.lightning.KalmanModule(Forecaster(), ekf.GEKF), loader)

    middle, variance = (part.cpu() for part in trainer.optimizers[0].predict(x[~past]))
    low, forecast, high = (
        ((middle + z * variance.sqrt())[:, 0] * std + mean).clamp_min(0).square()
        for z in (-1.96, 0, 1.96)
    )
    years, actual, year_before = years[LAGS:][~past], counts[LAGS:][~past], counts[LAGS - 1 : -1]
    result = {
        "rmse": rmse(forecast, actual),
        "naive": rmse(year_before[~past], actual),
        "coverage": float(ekf.metrics.IntervalCoverage(0.95)(middle, y[~past], variance)),
    }
    if trainer.is_global_zero:
        print(
            "Test RMSE {rmse:.1f} (repeating last year: {naive:.1f}); the 95% interval holds "
            "{coverage:.0%} of the years".format(**result)
        )
        figure, axes = plt.subplots(figsize=(8, 3.5), layout="constrained")
        axes.fill_between(years, low, high, alpha=0.25, label="95% interval")
        axes.plot(years, forecast, label="forecast")
        axes.plot(years, actual, "k.", label="measured")
        axes.set(xlabel="year", ylabel="sunspot number", title="Trained on 1700 to 1920")
        figure.legend(loc="outside lower center", ncols=3)
        figure.savefig(args.plot)
        plt.close(figure)
    return result


if __name__ == "__main__":
    main()
