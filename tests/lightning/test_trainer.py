"""The optimizers under a real Trainer, in a user's own module."""

import pandas as pd
import pytest
import torch
from lightning.pytorch.callbacks import LearningRateMonitor, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.plugins.precision import MixedPrecision
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from torch.optim.lr_scheduler import StepLR

import torch_ekf as ekf
from tests.lightning import parts
from tests.lightning.parts import (
    EXPLICIT,
    Automatic,
    Manual,
    ManualObserve,
    loader,
    trainer,
    weights,
)

pytestmark = parts.quiet
either_handle = pytest.mark.parametrize("raw", [False, True], ids=["proxy", "raw"])


def plain_loop(batches, rates=None):
    net = parts.mlp()
    opt = ekf.GEKF(net, **EXPLICIT)
    for step, batch in enumerate(batches):
        opt.param_groups[0]["lr"] = rates[step] if rates else 1.0
        opt.update(*batch)
    return weights(net)


@pytest.mark.parametrize("accelerator", parts.ACCELERATORS)
@pytest.mark.parametrize("kind", [Automatic, Manual, ManualObserve])
def test_max_steps_stops_at_the_weights_of_a_plain_loop(kind, accelerator):
    module, run = kind(), trainer(max_steps=8, accelerator=accelerator)
    run.fit(module, loader())
    assert run.global_step == run.optimizers[0].stats.steps == 8
    torch.testing.assert_close(weights(module), plain_loop([*loader(), *loader()][:8]))


@pytest.mark.parametrize("kind", [Automatic, Manual])
def test_a_checkpoint_resumes_to_the_weights_of_an_unbroken_run(kind, tmp_path):
    unbroken, resumed = kind(ekf.GEKF), kind(ekf.GEKF)
    saver = ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1)
    trainer(max_epochs=3, callbacks=[saver], enable_checkpointing=True).fit(unbroken, loader())
    run = trainer(max_epochs=3)
    run.fit(resumed, loader(), ckpt_path=tmp_path / "epoch=0.ckpt", weights_only=True)
    assert run.global_step == 18
    assert torch.equal(weights(resumed), weights(unbroken))


@either_handle
def test_accumulation_stacks_rows(raw):
    module, run = Automatic(raw=raw), trainer(max_epochs=1, accumulate_grad_batches=4)
    run.fit(module, loader(4))
    assert run.global_step == 2
    torch.testing.assert_close(weights(module), plain_loop(loader(16)))


def test_a_training_step_that_returns_none_skips_its_batch():
    class Skipping(Automatic):
        def training_step(self, batch, batch_idx):
            return None if batch_idx % 2 else super().training_step(batch, batch_idx)

    trainer(max_epochs=1).fit(module := Skipping(), loader())
    torch.testing.assert_close(weights(module), plain_loop([*loader()][::2]))


@pytest.mark.filterwarnings("error:.*lr_scheduler.step")
@pytest.mark.parametrize("kind", [Automatic, Manual])
def test_lr_schedulers_and_their_monitor(kind, tmp_path):
    class Scheduled(kind):
        def configure_optimizers(self):
            opt = super().configure_optimizers()
            scheduler = {"scheduler": StepLR(opt, 2, 0.5)}
            return [opt], [scheduler if kind is Manual else {**scheduler, "interval": "step"}]

        def on_train_batch_end(self, *_):
            if kind is Manual:
                self.lr_schedulers().step()

    logger, rates = CSVLogger(tmp_path), [1, 1, 0.5, 0.5, 0.25, 0.25]
    run = trainer(
        max_epochs=1, logger=logger, callbacks=LearningRateMonitor("step"), log_every_n_steps=1
    )
    run.fit(module := Scheduled(), loader())
    assert pd.read_csv(f"{logger.log_dir}/metrics.csv")["lr-GEKF"].tolist() == rates
    torch.testing.assert_close(weights(module), plain_loop(loader(), rates))


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("kind", [Automatic, Manual])
def test_p_keeps_its_dtype_under_bf16_autocast(kind, dtype):
    module = kind(lambda net: ekf.GEKF(net, dtype=dtype, backend="torch", **EXPLICIT))
    run = trainer(max_epochs=1, precision="bf16-mixed")
    run.fit(module, loader())
    P = run.optimizers[0].covariance()
    assert P.dtype == dtype
    assert torch.linalg.eigvalsh(P).min() > 0
    torch.testing.assert_close(weights(module), plain_loop(loader()), rtol=0, atol=0.02)


@either_handle
def test_gradient_clipping_is_refused(raw):
    module = Automatic(raw=raw)
    with pytest.raises(ValueError, match="gradient_clip_val"):
        trainer(max_steps=1, gradient_clip_val=1.0).fit(module, loader())
    assert torch.equal(weights(module), weights(parts.mlp()))


@either_handle
def test_a_clipping_hook_is_refused(raw):
    class Clipping(Automatic):
        def configure_gradient_clipping(self, optimizer, **_):
            self.clip_gradients(optimizer, 1.0, "norm")

    with pytest.raises(ValueError, match="configure_gradient_clipping"):
        trainer(max_steps=1).fit(Clipping(raw=raw), loader())


def test_lightning_itself_refuses_clipping_under_manual_optimization():
    with pytest.raises(MisconfigurationException, match="gradient clipping"):
        trainer(max_steps=1, gradient_clip_val=1.0).fit(Manual(raw=True), loader())


@pytest.mark.parametrize(("kind", "raw"), [(Automatic, False), (Automatic, True), (Manual, False)])
def test_fp16_loss_scaling_is_refused(kind, raw):
    scaling = MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu"))
    module = kind(raw=raw)
    with pytest.raises(RuntimeError, match="fp16 loss scaling"):
        trainer(max_steps=1, plugins=[scaling]).fit(module, loader())
    assert torch.equal(weights(module), weights(parts.mlp()))


@either_handle
def test_adapting_in_validation_needs_inference_mode_off(raw):
    class Adapting(Manual):
        def validation_step(self, batch, batch_idx):
            opt = self.optimizers(use_pl_optimizer=not raw)
            assert (opt.predict(batch[0])[1] > 0).all()
            opt.update(*batch)

    # Lightning validates inside `fit` under no_grad, and by itself under inference mode.
    run = trainer(max_epochs=1, num_sanity_val_steps=0)
    run.fit(module := Adapting(), loader(), loader())
    assert run.optimizers[0].stats.steps == 12
    with pytest.raises(RuntimeError, match="inference_mode=False"):
        run.validate(module, loader(), verbose=False)

    run = trainer(max_epochs=1, num_sanity_val_steps=0, inference_mode=False)
    run.fit(module, loader(), loader())
    run.validate(module, loader(), verbose=False)
    assert run.optimizers[0].stats.steps == 18


def test_a_forgotten_observe_shows_the_change():
    class Forgetful(Automatic):
        def training_step(self, batch, batch_idx):
            return (self.net(batch[0]) - batch[1]).square().mean()

    with pytest.raises(RuntimeError, match=r"self.optimizers\(\).observe"):
        trainer(max_steps=1).fit(Forgetful(), loader())


def test_update_under_automatic_optimization_is_refused():
    module = Manual()
    module.automatic_optimization = True
    with pytest.raises(RuntimeError, match="automatic_optimization = False"):
        trainer(max_steps=1).fit(module, loader())
