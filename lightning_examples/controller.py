"""Train a recurrent controller through a frozen model of the plant, then try it on the plant."""

import argparse

import lightning as L
import matplotlib.pyplot as plt
import torch
from torch import nn

import torch_ekf as ekf


class Plant(nn.Module):
    """The real thing, which rings and saturates. Training sees only a record of it."""

    def forward(self, u, state=None):
        y, last = (u.new_zeros(len(u), 2) if state is None else state).split(1, 1)
        outputs = []
        for now in u.unbind(1):
            y, last = 1.5 * y - 0.7 * last - 0.1 * y**3 / (1 + y**2) + 0.5 * now.tanh(), y
            outputs.append(y)
        return torch.stack(outputs, 1), torch.cat([y, last], 1)


class ClosedLoop(nn.Module):
    """Set point in, plant output out. To the filter it is just another recurrent model."""

    def __init__(self, controller, plant):
        super().__init__()
        self.controller, self.plant = controller, plant

    def forward(self, setpoint, state=None):
        y, own, plant = state or (torch.zeros_like(setpoint[:, :1]), None, None)
        outputs = []
        for now in setpoint.split(1, 1):
            u, own = self.controller(torch.cat([now, y], 2), own)
            y, plant = self.plant(2 * u.tanh(), plant)  # within the range that the model has seen
            outputs.append(y)
        return torch.cat(outputs, 1), (y, own, plant)


def steps(count):
    """Set points, and the smooth response that is wanted."""
    setpoint = (2 * torch.rand(count, 1) - 1).repeat_interleave(25, 0)
    wanted = [torch.zeros(1)]
    for value in setpoint:
        wanted.append(0.7 * wanted[-1] + 0.3 * value)
    return setpoint, torch.stack(wanted[1:])


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--accelerator", default="cpu")
    parser.add_argument("--devices", type=int, default=1)
    parser.add_argument("--quick", action="store_true", help="a short run")
    parser.add_argument("--plot", default="controller.png")
    args = parser.parse_args(argv)
    torch.manual_seed(0)
    u = (4 * torch.rand(1000, 1) - 2).repeat_interleave(3, 0) * torch.rand(3000, 1)
    y = Plant()(u[None])[0][0] + 0.01 * torch.randn_like(u)
    model = ekf.nn.StateSpace(1, 2, 1, 8)
    ekf.fit(ekf.MultistreamEKF(model), u, y, steps=1500 if args.quick else 6000, progress=False)

    controller = ekf.nn.RMLP("2-6R-1")
    loop = ClosedLoop(controller, model.requires_grad_(False))
    trainer = L.Trainer(
        accelerator=args.accelerator,
        devices=args.devices,
        max_steps=2 if args.quick else 20,
        logger=False,
        enable_checkpointing=False,
        enable_model_summary=False,
        enable_progress_bar=not args.quick,
    )
    data = ekf.lightning.StreamDataModule(*steps(200), streams=8, trajectory=70)
    trainer.fit(ekf.lightning.KalmanModule(loop, priming=10, estimate_state=False), data)

    setpoint, wanted = steps(8)
    with torch.no_grad():
        controlled = ClosedLoop(controller.cpu(), Plant())(setpoint[None])[0][0]
        open_loop = Plant()(0.45 * setpoint[None])[0][0]  # 0.45 undoes the plant's steady gain
    result = {
        name: float((output - wanted).square().mean().sqrt())
        for name, output in (("controlled", controlled), ("open_loop", open_loop))
    }
    if trainer.is_global_zero:
        print("Tracking RMSE {controlled:.3f}; in open loop {open_loop:.3f}".format(**result))
        figure, axes = plt.subplots(figsize=(8, 3.5), layout="constrained")
        axes.plot(wanted, color="0.7", linewidth=4, label="wanted")
        axes.plot(controlled, label="with the controller")
        axes.plot(open_loop, linewidth=1, label="open loop")
        axes.set(xlabel="time step", ylabel="output", title="On the real plant")
        figure.legend(loc="outside lower center", ncols=3)
        figure.savefig(args.plot)
        plt.close(figure)
    return result


if __name__ == "__main__":
    main()
