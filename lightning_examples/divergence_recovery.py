"""A sensor turns noisy, and a filter that still trusts it diverges. Roll back with a larger R."""

import argparse

import lightning as L
import matplotlib.pyplot as plt
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torch_ekf as ekf


class Scored(ekf.lightning.KalmanModule):
    """Keeps the error against the true function after every step."""

    def __init__(self):
        net = nn.Sequential(nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 1))
        super().__init__(net, ekf.GEKF, p0=0.1, r=1e-4, q=1e-4)
        self.register_buffer("grid", 4 * torch.rand(500, 2) - 2)
        self.curve = []

    @torch.no_grad()
    def on_train_batch_end(self, *_):
        self.curve.append(float((self(self.grid) - truth(self.grid)).square().mean().sqrt()))


def truth(x):
    return 0.5 * (1.5 * x[:, :1]).sin() + 0.5 * x[:, 1:].tanh()


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--accelerator", default="cpu")
    parser.add_argument("--devices", type=int, default=1)
    parser.add_argument("--quick", action="store_true", help="a short run")
    parser.add_argument("--plot", default="divergence_recovery.png")
    args = parser.parse_args(argv)
    torch.manual_seed(0)
    steps, batch_size = 200 if args.quick else 600, 16
    fault = steps // 2
    x = 4 * torch.rand(steps * batch_size, 2) - 2
    noise = torch.where(torch.arange(len(x)) < fault * batch_size, 0.01, 0.6)[:, None]
    stream = TensorDataset(x, truth(x) + noise * torch.randn_like(noise))

    curves, events = {}, {}
    for action in ("warn", "rollback"):
        torch.manual_seed(1)
        module, monitor = Scored(), ekf.lightning.DivergenceMonitor(action, r_factor=1e4)
        trainer = L.Trainer(
            accelerator=args.accelerator,
            devices=args.devices,
            max_epochs=1,
            callbacks=[monitor],
            use_distributed_sampler=False,
            logger=False,
            enable_checkpointing=False,
            enable_model_summary=False,
            enable_progress_bar=not args.quick,
        )
        turns = range(trainer.global_rank, len(stream), trainer.world_size)  # in order
        trainer.fit(module, DataLoader(stream, batch_size // trainer.world_size, sampler=turns))
        curves[action], events[action] = module.curve, monitor.events
    result = {action: sum(curve[-50:]) / 50 for action, curve in curves.items()}

    if trainer.is_global_zero:
        print("Final RMSE: left alone {warn:.3f}, rolled back {rollback:.3f}".format(**result))
        figure, axes = plt.subplots(figsize=(8, 3.5), layout="constrained")
        axes.semilogy(curves["warn"], label="left alone")
        axes.semilogy(curves["rollback"], label="with rollback")
        axes.axvline(fault, color="0.5", linestyle=":", label="the sensor fails")
        marks = [event.step - 1 for event in events["rollback"]]
        axes.plot(marks, [curves["rollback"][step - 1] for step in marks], "kx", label="detected")
        axes.set(xlabel="step", ylabel="RMSE against the truth", title="Recovery from divergence")
        figure.legend(loc="outside lower center", ncols=4)
        figure.savefig(args.plot)
        plt.close(figure)
    return {**result, "events": events["rollback"]}


if __name__ == "__main__":
    main()
