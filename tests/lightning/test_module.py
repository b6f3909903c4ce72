"""The ready module and data module."""

import copy
import math

import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback, ModelCheckpoint
from torch import nn
from torch.nn import functional
from torch.utils.data import DataLoader, TensorDataset

import torch_ekf as ekf
from tests.lightning import parts
from tests.lightning.parts import EXPLICIT, loader, trainer, weights
from torch_ekf.lightning import KalmanModule, StreamDataModule

pytestmark = parts.quiet


def record(steps=400, seed=0):
    return ekf.data.nonlinear_plant(steps, generator=torch.Generator().manual_seed(seed))


def rmlp():
    torch.manual_seed(1)
    return ekf.nn.RMLP("1-3R-1")


def streams(**options):
    return StreamDataModule(*record(), streams=2, trajectory=20, batches=4, **options)


@pytest.mark.parametrize("accelerator", parts.ACCELERATORS)
@pytest.mark.parametrize("recurrent", [False, True])
def test_it_trains_as_a_plain_loop_with_a_horizon(recurrent, accelerator):
    net = rmlp() if recurrent else parts.mlp()
    twin = copy.deepcopy(net)
    batches = (lambda: streams().train_dataloader()) if recurrent else loader
    run = trainer(max_epochs=2, accelerator=accelerator)
    run.fit(KalmanModule(net), batches())
    assert type(run.optimizers[0]) is (ekf.MultistreamEKF if recurrent else ekf.GEKF)

    opt, data = type(run.optimizers[0])(twin), batches()
    opt.set_horizon(run.optimizers[0].stats.steps)
    losses = [opt.update(*batch) for batch in [*data, *data]]
    torch.testing.assert_close(weights(net), weights(twin))
    torch.testing.assert_close(run.callback_metrics["train_loss"].cpu(), losses[-1])
    assert run.optimizers[0]._core.filter.state.progress() is None


@pytest.mark.parametrize(
    ("options", "limits", "progress"),
    [
        ({}, {"max_steps": 4}, [0.25, 0.5, 0.75, 1]),
        ({"priming": 10, "horizon": 80}, {"max_steps": 2}, [0.125, 0.25]),
        ({"horizon": None}, {"max_steps": 2}, [None, None]),
        ({}, {"max_epochs": -1}, [None, None, None]),
    ],
)
def test_the_horizon(options, limits, progress):
    seen = []

    def note(run, *_):
        done = run.optimizers[0]._core.filter.state.progress()
        seen.append(None if done is None else float(done))
        run.should_stop = len(seen) == len(progress)

    trainer(callbacks=LambdaCallback(on_train_batch_end=note), **limits).fit(
        KalmanModule(rmlp(), **options), streams()
    )
    assert seen == progress


@pytest.mark.parametrize("validation", [None, record(40)], ids=["alone", "validated"])
def test_it_resumes_exactly_from_mid_epoch_and_from_an_epochs_end(validation, tmp_path):
    unbroken = KalmanModule(rmlp())
    savers = [
        ModelCheckpoint(tmp_path, "{step}", save_top_k=-1, every_n_train_steps=1),
        ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1),
    ]
    run = trainer(max_epochs=3, callbacks=savers, enable_checkpointing=True)
    run.fit(unbroken, streams(validation=validation))
    for name in ("step=3", "step=4", "step=6", "epoch=0"):
        resumed, run = KalmanModule(rmlp()), trainer(max_epochs=3)
        data = streams(validation=validation, seed=9)
        run.fit(resumed, data, ckpt_path=tmp_path / f"{name}.ckpt", weights_only=True)
        assert run.global_step == 12, name
        assert torch.equal(weights(resumed), weights(unbroken)), name
    loaded = KalmanModule.load_from_checkpoint(tmp_path / "step=12.ckpt", model=rmlp())
    assert torch.equal(weights(loaded), weights(unbroken))


def test_a_users_recurrent_module_and_a_gru_are_recognised():
    class Own(nn.Module):
        def __init__(self):
            super().__init__()
            self.gru, self.head = nn.GRU(1, 2, batch_first=True), nn.Linear(2, 1)

        def forward(self, x, state=None):
            hidden, state = self.gru(x, state)
            return self.head(hidden), state

    for net in (Own(), nn.GRU(1, 1, batch_first=True)):
        run = trainer(max_steps=1)
        run.fit(KalmanModule(net, priming=17), streams())
        assert run.optimizers[0].stats.steps == 3


def test_records_are_scored_in_free_run_after_the_washout():
    net, (a, b) = rmlp(), (record(40, 1), record(60, 2))
    data = streams(validation=([a[0], b[0]], [a[1], b[1]]), test=a)
    with torch.no_grad():
        errors = [(net(u[None])[0][0] - y)[5:] for u, y in (a, b)]
    module, run = KalmanModule(net, washout=5), trainer()
    assert run.validate(module, data, verbose=False)[0]["val_loss"] == pytest.approx(
        float(torch.cat(errors).square().mean())
    )
    assert run.test(module, data, verbose=False)[0]["test_loss"] == pytest.approx(
        float(errors[0].square().mean())
    )
    torch.testing.assert_close(run.predict(module, data)[0], net(a[0][None])[0])


def test_classification_with_weights_is_scored_by_its_cost():
    net, (x, y) = nn.Linear(2, 2), parts.table()
    labels, mask = (y[:, 0] > 0).long(), torch.arange(24) % 2
    data = DataLoader(TensorDataset(x, labels, mask.float()), 8)
    run = trainer(max_epochs=1)
    run.fit(KalmanModule(net, ekf.DEKF, cost="cross_entropy"), data, data)
    expected = functional.cross_entropy(net(x)[1::2], labels[1::2]).detach()
    torch.testing.assert_close(run.callback_metrics["val_loss"], expected)


def test_a_model_that_blew_up_scores_infinity():
    net = parts.mlp()
    net[2].bias.data.fill_(math.nan)
    module = KalmanModule(net, **EXPLICIT)
    assert trainer().validate(module, loader(), verbose=False)[0]["val_loss"] == math.inf


def test_batches_differ_by_number_and_seed_and_leave_the_global_generator_alone():
    data, before = streams().train_dataloader(), torch.get_rng_state()
    drawn = [u for u, _ in [*data, *data, *streams(seed=1).train_dataloader()]]
    assert len(torch.stack(drawn).unique(dim=0)) == 12
    assert torch.equal(next(iter(streams().train_dataloader()))[0], drawn[0])
    assert torch.equal(torch.get_rng_state(), before)


def test_mistakes_are_named():
    net = parts.mlp()
    with pytest.raises(TypeError, match="not an instance"):
        KalmanModule(net, ekf.GEKF(net))
    with pytest.raises(ValueError, match="horizon"):
        KalmanModule(net, horizon="long")
    with pytest.raises(TypeError, match="got SGD"):
        trainer(max_steps=1).fit(
            KalmanModule(net, lambda m: torch.optim.SGD(m.parameters())), loader()
        )
    with pytest.raises(TypeError, match="A batch must be"):
        trainer(max_steps=1).fit(KalmanModule(net), DataLoader(torch.zeros(4, 2)))
    with pytest.raises(TypeError, match="validation must be a pair"):
        streams(validation=0.2)
    with pytest.raises(ValueError, match="test="):
        trainer().test(KalmanModule(rmlp()), streams())
