"""What each rank runs. Without a process group, a case does the work of all the ranks.

As a script under torchrun, it runs every case and saves the results in the folder given.
"""

import datetime
import math
import sys
import warnings
from functools import partial
from pathlib import Path
from unittest import mock

import torch
import torch.distributed.checkpoint as dcp
from torch import distributed as dist
from torch import nn
from torch.nn.utils import parameters_to_vector

import torch_ekf as ekf
from torch_ekf.filter.distributed import rank, world_size

EXPLICIT = {"p0": 0.1, "r": 0.1, "q": 1e-5}


def mlp():
    torch.manual_seed(rank())  # the optimizer must give every rank the weights of rank 0
    return nn.Sequential(nn.Linear(2, 5), nn.Tanh(), nn.Linear(5, 2)).double()


def rmlp():
    torch.manual_seed(rank())
    return ekf.nn.RMLP("1-3R-1").double()


def drawn(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def record(steps=300):
    generator = torch.Generator().manual_seed(0)
    return ekf.data.nonlinear_plant(steps, generator=generator, dtype=torch.float64)


def own(batch, cut):
    """Rank 0 gets the first `cut` samples, and rank 1 the rest."""
    return batch if world_size() == 1 else batch[cut:] if rank() else batch[:cut]


def outcome(model, opt, **more):
    weights = parameters_to_vector(model.parameters()).detach()
    return {"weights": weights, "P": opt.covariance(), "stats": dict(opt.stats), **more}


def take_steps(model, opt, cuts=(3,) * 4, observe=False, spoil=None):
    for step, cut in enumerate(cuts):
        x = drawn(6, 2, seed=step)
        y = x.sin()
        if spoil:
            spoil(model, x, y)
        if observe:
            opt.observe(model(own(x, cut)), own(y, cut))
            opt.step()
        else:
            opt.update(own(x, cut), own(y, cut))


def static(folder, make=ekf.GEKF, **how):
    model = mlp()
    take_steps(model, opt := make(model), **how)
    return outcome(model, opt)


def sharded(model, **options):
    return ekf.DEKF(model, "node", shard=world_size() > 1, **options)


def rank_one_fits(model, x, y):
    y[3:] = model(x[3:]).detach() + 0.01


def rank_one_meets_nan(model, x, y):
    x[3], y[4], y[5] = math.nan, math.nan, math.inf


def multistream(folder, short=12, cut=1, **options):
    """Stream 0 ends after `short` steps. One process masks the rest of it instead."""
    model, u = rmlp(), drawn(3, 12, 1)
    opt = ekf.MultistreamEKF(model, priming=2, **options, **EXPLICIT)
    y, weight = u.roll(1, 1).tanh(), torch.ones(3, 12)
    weight[0, short:] = 0
    end = short if world_size() > 1 and rank() == 0 else 12
    for _ in range(2):
        opt.update(own(u, cut)[:, :end], own(y, cut)[:, :end], weight=own(weight, cut)[:, :end])
    return outcome(model, opt)


def sharded_predict(folder):
    model, x = mlp(), drawn(5, 2, seed=9)
    take_steps(model, opt := sharded(model))
    expected = opt.predict(x)[1]
    torch.testing.assert_close(opt.predict(own(x, 2))[1], own(expected, 2), rtol=0, atol=1e-12)
    return outcome(model, opt, variance=expected)


def sharded_unfreezing(folder):
    torch.manual_seed(0)
    model = nn.Sequential(
        nn.Linear(2, 5).requires_grad_(False), nn.Tanh(), nn.Linear(5, 2)
    ).double()
    take_steps(model, opt := sharded(model))
    model.requires_grad_(True)
    take_steps(model, opt)
    return outcome(model, opt)


def reshard(folder):
    """Goes on from one process's checkpoint, and leaves its own for one process to go on from."""
    model = mlp()
    opt, path = sharded(model), folder / "one.pt"
    if world_size() == 1:
        take_steps(model, opt)
        torch.save((model.state_dict(), opt.state_dict()), path)
    else:
        for owner, state in zip((model, opt), torch.load(path, weights_only=True), strict=True):
            owner.load_state_dict(state)
    take_steps(model, opt)
    return outcome(model, opt, checkpoint=(model.state_dict(), opt.state_dict()))


def resumed_by_dcp(folder):
    """Each rank goes on with its own streams, and with its own blocks of P."""

    def build():
        model = rmlp()
        options = {"decoupling": "node", "shard": world_size() > 1, "priming": 2, **EXPLICIT}
        return {"model": model, "optimizer": ekf.MultistreamEKF(model, **options)}

    u, first, second = own(drawn(3, 12, 1), 1), build(), build()
    first["optimizer"].update(u[:, :6], u[:, :6].tanh())
    dcp.save(first, checkpoint_id=folder / f"dcp{world_size()}")
    dcp.load(second, checkpoint_id=folder / f"dcp{world_size()}")
    second["optimizer"].update(u[:, 6:], u[:, 6:].tanh(), reset=False)
    return outcome(*second.values())


def rollback(folder):
    model = mlp()
    opt = sharded(model, p0=0.1, r=1e-2, q=1e-5)
    monitor = ekf.Monitor(opt, "rollback", window=3, r_factor=1e4)
    for step in range(20):
        x = drawn(6, 2, seed=step)
        y = x.sin()
        y[3:] += 50 * (step in (15, 16))
        opt.update(own(x, 3), own(y, 3))
        monitor.check()
    return outcome(model, opt, events=[event.step for event in monitor.events])


def fit_streams(folder):
    model = rmlp()
    opt = ekf.MultistreamEKF(model, priming=5, **EXPLICIT)
    torch.manual_seed(5)
    options = {"streams": 4 // world_size(), "trajectory": 25, "validation": record(40)}
    history = ekf.fit(opt, *record(), steps=60, progress=False, **options)
    return outcome(model, opt, validation=history.validation)


def fit_unequal_records(folder):
    model = rmlp()
    opt = ekf.MultistreamEKF(model, priming=5, **EXPLICIT)
    ekf.fit(opt, *record(15 + 20 * rank()), steps=60, progress=False)
    return outcome(model, opt)


def fit_rows(folder):
    model, x, seen = mlp(), drawn(8, 2), []
    opt = ekf.GEKF(model, **EXPLICIT)
    opt.update = lambda x, *a, **k: seen.append(x) or ekf.GEKF.update(opt, x, *a, **k)
    torch.manual_seed(5)
    ekf.fit(opt, x, x.sin(), steps=2, batch_size=2, progress=False)
    return outcome(model, opt, seen=torch.cat(seen))


def alone(folder):
    model = mlp()
    take_steps(model, opt := ekf.GEKF(model, distributed=False), cuts=(3,) * (1 + rank()))
    return {"steps": opt.stats.steps}


def traffic(folder):
    """The numbers that this rank hands to each collective in one step, and the size of its P."""
    result = {}
    for name, make in (("whole", ekf.DEKF), ("sharded", sharded)):
        model = mlp()
        opt = make(model)
        with (
            mock.patch.object(dist, "all_gather", wraps=dist.all_gather) as gathers,
            mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as sums,
        ):
            take_steps(model, opt, cuts=[2])
            dict(opt.stats)
        result[name] = {
            "gathered": [call.args[1].nbytes for call in gathers.call_args_list],
            "summed": [call.args[0].nbytes for call in sums.call_args_list],
            "entries": opt._core.filter.state.covariance.entries.numel(),
        }
    return result


def ddp_trainer(**options):
    from tests.lightning import parts

    several = {"devices": 2, "strategy": "ddp"} if world_size() > 1 else {}
    return parts.trainer(precision="64-true", use_distributed_sampler=False, **several, **options)


def lightning(folder, kind, accumulate=1, make=ekf.GEKF):
    from tests.lightning import parts

    module, (x, y) = getattr(parts, kind)(make), parts.table(24)
    y[5] = math.nan
    pairs = zip(x.double().split(6), y.double().split(6), strict=True)
    batches = torch.utils.data.DataLoader([(own(x, 2), own(y, 2)) for x, y in pairs], None)
    callbacks = [ekf.lightning.GainNormLogger(1), ekf.lightning.DivergenceMonitor("rollback")]
    run = ddp_trainer(max_epochs=2, accumulate_grad_batches=accumulate, callbacks=callbacks)
    run.fit(module, batches)
    return outcome(module, run.optimizers[0], global_step=run.global_step)


def lightning_streams(folder, resume=False):
    """The ready module and data module, with a sharded P. Each world size saves its step 2."""
    from lightning.pytorch.callbacks import ModelCheckpoint

    module = ekf.lightning.KalmanModule(rmlp(), decoupling="node", shard=world_size() > 1)
    data = ekf.lightning.StreamDataModule(
        *record(), 4 // world_size(), 15, batches=3, validation=record(30)
    )
    saver = ModelCheckpoint(
        folder / str(world_size()), "{step}", save_top_k=-1, every_n_train_steps=2
    )
    run = ddp_trainer(
        max_steps=6, callbacks=[] if resume else saver, enable_checkpointing=not resume
    )
    run.fit(
        module, data, ckpt_path=folder / str(3 - world_size()) / "step=2.ckpt" if resume else None
    )
    return outcome(module, run.optimizers[0], val_loss=float(run.callback_metrics["val_loss"]))


def made_too_early(folder):
    from tests.lightning import parts

    module = parts.Manual()
    with mock.patch.object(dist, "is_initialized", return_value=False):
        early = ekf.GEKF(module.net)
    module.make = lambda net: early
    try:
        ddp_trainer(max_steps=1).fit(module, parts.loader())
    except RuntimeError as error:
        return {"error": str(error)}
    return {"error": ""}


UNEQUAL = (1, 5, 0, 6)
LIKE_ONE_PROCESS = {
    "GEKF": static,
    "DEKF": partial(static, make=ekf.DEKF),
    "low rank": partial(static, make=partial(ekf.LowRankEKF, rank=4)),
    "shuffled": partial(static, make=partial(ekf.DEKF, form="sequential", shuffle=True)),
    "unequal batches": partial(static, cuts=UNEQUAL),
    "observe": partial(static, cuts=UNEQUAL, observe=True),
    "dead zone": partial(
        static, make=partial(ekf.DeadZoneEKF, noise_bound=0.05), spoil=rank_one_fits
    ),
    "NaN": partial(static, spoil=rank_one_meets_nan),
    "RTRL": multistream,
    "BPTT": partial(multistream, derivatives="bptt", depth=3),
    "unequal trajectories": partial(multistream, short=7),
    "a rank without streams": partial(multistream, cut=0),
    "sharded": partial(static, make=sharded, cuts=UNEQUAL),
    "sharded NaN": partial(static, make=sharded, spoil=rank_one_meets_nan),
    "sharded schedules": partial(
        static,
        make=lambda m: sharded(
            m, r=ekf.LyapunovR(), q=ekf.MaxLikelihoodQ(1e-4, 2), forgetting=0.99
        ),
    ),
    "sharded, one block": partial(static, make=lambda m: ekf.DEKF(m, 100, shard=world_size() > 1)),
    "sharded predict": sharded_predict,
    "sharded unfreezing": sharded_unfreezing,
    "reshard": reshard,
    "distributed checkpoint": resumed_by_dcp,
    "rollback": rollback,
    "fit": fit_streams,
    "Lightning automatic": partial(lightning, kind="Automatic"),
    "Lightning accumulating": partial(lightning, kind="Automatic", accumulate=2, make=sharded),
    "Lightning manual": partial(lightning, kind="Manual"),
    "Lightning manual observe": partial(lightning, kind="ManualObserve"),
    "Lightning streams": lightning_streams,
}
OTHERS = {
    "Lightning resumed": partial(lightning_streams, resume=True),
    "alone": alone,
    "traffic": traffic,
    "fit rows": fit_rows,
    "too early": made_too_early,
    "fit unequal records": fit_unequal_records,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder, results = Path(sys.argv[1]), {}
    dist.init_process_group("gloo", timeout=datetime.timedelta(seconds=120))
    for name, case in (LIKE_ONE_PROCESS | OTHERS).items():
        results[name] = case(folder)
        torch.save(results, folder / f"rank{rank()}.pt")  # a failure spares the cases before it
    dist.destroy_process_group()
