"""Identify a nonlinear plant with a recurrent network, on eight streams at once."""

import argparse

import lightning as L
import matplotlib.pyplot as plt
import torch

import torch_ekf as ekf


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--accelerator", default="cpu")
    parser.add_argument("--devices", type=int, default=1)
    parser.add_argument("--quick", action="store_true", help="a short run")
    parser.add_argument("--plot", default="multistream_rmlp.png")
    args = parser.parse_args(argv)
    torch.manual_seed(0)
    u, y = ekf.data.nonlinear_plant(8000, noise=0.02)
    u_test, y_test = ekf.data.nonlinear_plant(1000)

    net = ekf.nn.RMLP("1-10R-6-1")
    data = ekf.lightning.StreamDataModule(u, y, streams=8, trajectory=250)
    monitor = ekf.lightning.DivergenceMonitor("stop")
    trainer = L.Trainer(
        accelerator=args.accelerator,
        devices=args.devices,
        max_steps=4 if args.quick else 100,
        callbacks=[monitor],
        logger=False,
        enable_checkpointing=False,
        enable_model_summary=False,
        enable_progress_bar=not args.quick,
    )
    trainer.fit(ekf.lightning.KalmanModule(net, ekf.MultistreamEKF, priming=50), data)

    with torch.no_grad():
        simulated = net.cpu()(u_test[None])[0][0]
    fit = float(ekf.metrics.BestFit()(simulated[50:], y_test[50:]))
    if trainer.is_global_zero:
        print(f"Best fit of a free run on new inputs: {fit:.1f}%")
        figure, axes = plt.subplots(figsize=(8, 3.5), layout="constrained")
        axes.plot(y_test[-200:], color="0.7", linewidth=4, label="plant")
        axes.plot(simulated[-200:], label="RMLP, free run")
        axes.plot((simulated - y_test)[-200:], label="error")
        axes.set(xlabel="time step", ylabel="output", title=f"Best fit {fit:.1f}%")
        figure.legend(loc="outside lower center", ncols=3)
        figure.savefig(args.plot)
        plt.close(figure)
    return {"best_fit": fit, "events": len(monitor.events)}


if __name__ == "__main__":
    main()
