"""Other training tools, each run for real, must train as a plain loop does."""

import sys

import lightning
import pytest
import pytorch_lightning
import torch
from accelerate import Accelerator
from lightning.pytorch.callbacks import LearningRateMonitor
from lightning.pytorch.cli import LightningCLI
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.tuner import Tuner
from skorch import NeuralNetRegressor
from torch.utils.data import DataLoader

import torch_ekf as ekf
from tests.robustness import table
from tests.robustness.table import assert_same_filter, weights

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
CASE = next(case for case in table.CASES if case.backend == "auto")
BATCHES = [CASE.batch(seed) for seed in range(4)]
QUIET = {"enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}


def plain_loop(batches=BATCHES, **options):
    model, opt = CASE.build(**options)
    for x, y in batches:
        opt.update(x, y)
    return model, opt


def loader():
    return DataLoader(BATCHES, batch_size=None)


@pytest.mark.parametrize("way", ["observe", "update"])
def test_fabric(way, tmp_path):
    fabric = lightning.Fabric(accelerator="cpu")
    for batches in BATCHES[:2], BATCHES[2:]:
        model, opt = fabric.setup(*CASE.build())
        state = {"model": model, "optimizer": opt}
        if (path := tmp_path / "run.ckpt").exists():
            fabric.load(path, state)
        for x, y in batches:
            if way == "update":
                opt.update(x, y)
            else:
                fabric.backward(opt.observe(model(x), y))
                opt.step()
        fabric.save(path, state)
    assert_same_filter((model, opt), plain_loop())


def test_fabric_under_fit_and_monitor():
    model, opt = lightning.Fabric(accelerator="cpu").setup(*CASE.build())
    twin, raw = CASE.build()
    for each in opt, raw:
        monitor = ekf.Monitor(each, "rollback")
        ekf.fit(each, *BATCHES[0], steps=3, progress=False, generator=torch.Generator())
        assert monitor.check() is None
    assert_same_filter((model, opt), (twin, raw))


def test_accelerate_with_accumulation():
    accelerator = Accelerator(cpu=True, gradient_accumulation_steps=2)
    model, kalman = CASE.build()
    model, opt = accelerator.prepare(model, kalman)
    for x, y in BATCHES:
        with accelerator.accumulate(model):
            accelerator.backward(kalman.observe(model(x), y))
            opt.step()
            opt.zero_grad()
    pairs = [map(torch.cat, zip(*BATCHES[i : i + 2], strict=True)) for i in (0, 2)]
    assert_same_filter((model, kalman), plain_loop(pairs))


class KalmanRegressor(NeuralNetRegressor):
    def get_loss(self, y_pred, y_true, X=None, training=False):
        if training:
            return self.optimizer_.observe(y_pred, y_true)
        return super().get_loss(y_pred, y_true, X, training)


def test_skorch():
    x, y = (torch.cat(part).numpy() for part in zip(*BATCHES, strict=True))
    options = {"max_epochs": 1, "batch_size": 4, "train_split": None, "verbose": 0}
    given = {"optimizer__p0": 0.1, "optimizer__r": 0.1, "optimizer__q": 1e-4}
    net = KalmanRegressor(CASE.model(), optimizer=ekf.GEKF, lr=1.0, **options, **given).fit(x, y)
    assert_same_filter((net.module_, net.optimizer_), plain_loop())
    with pytest.warns(RuntimeWarning, match="lr=0.01"):
        KalmanRegressor(CASE.model(), optimizer=ekf.GEKF, **options).fit(x, y)


@pytest.mark.parametrize("validated", [False, True])
def test_both_import_names_train_alike(validated, tmp_path):
    u, y = ekf.data.nonlinear_plant(200)
    results = []
    for package in pytorch_lightning, lightning:
        torch.manual_seed(0)
        module = ekf.lightning.KalmanModule(ekf.nn.RMLP("1-2R-1"))
        data = ekf.lightning.StreamDataModule(
            u, y, 2, 20, batches=2, validation=(u, y) if validated else None
        )
        callbacks = [ekf.lightning.GainNormLogger(1), ekf.lightning.DivergenceMonitor()]
        trainer = package.Trainer(
            max_epochs=1, accelerator="cpu", logger=False, callbacks=callbacks, **QUIET
        )
        trainer.fit(module, data)
        assert ("val_loss" in trainer.callback_metrics) == validated
        assert trainer.callback_metrics["ekf/gain_norm"] > 0
        trainer.save_checkpoint(tmp_path / "run.ckpt")
        loaded = type(module).load_from_checkpoint(
            tmp_path / "run.ckpt", model=ekf.nn.RMLP("1-2R-1")
        )
        results.append(weights(loaded))
    assert torch.equal(*results)


def test_the_data_module_takes_an_integer_series():
    valve, results = torch.tensor([1, 1, -1] * 20), []
    for u in valve, valve.float():
        torch.manual_seed(0)
        module = ekf.lightning.KalmanModule(ekf.nn.RMLP("1-2R-1"))
        data = ekf.lightning.StreamDataModule(u, valve / 2, 2, 10, validation=(u, valve / 2))
        lightning.Trainer(max_epochs=1, accelerator="cpu", logger=False, **QUIET).fit(module, data)
        results.append(weights(module))
    assert torch.equal(*results)


def test_one_module_serves_one_trainer_after_the_other():
    module = ekf.lightning.KalmanModule(CASE.model())
    for package in pytorch_lightning, lightning, pytorch_lightning:
        trainer = package.Trainer(max_epochs=1, accelerator="cpu", logger=False, **QUIET)
        trainer.fit(module, loader())
        assert trainer.optimizers[0].stats.steps == len(BATCHES)


class Observing(lightning.LightningModule):
    def __init__(self, lr: float = 1.0):
        super().__init__()
        self.net, self.lr = CASE.model(), lr

    def training_step(self, batch, _):
        return self.optimizers().observe(self.net(batch[0]), batch[1])


class Configured(Observing):
    def configure_optimizers(self):
        return ekf.GEKF(self.net, lr=self.lr, weight_decay=0.25)


LINEAR = (
    '--model.model={"class_path": "torch.nn.Linear", '
    '"init_args": {"in_features": 3, "out_features": 2}}'
)


@pytest.mark.parametrize(
    ("module", "arguments"),
    [
        ("KalmanModule", "--model.optimizer=torch_ekf.DEKF --model.p0=0.5 --model.r=RobustR"),
        (
            "KalmanModule",
            "--model.optimizer=DEKF --model.optimizer.p0=0.5 --model.optimizer.r=RobustR",
        ),
        (Observing, "--optimizer=DEKF --optimizer.p0=0.5 --optimizer.r=RobustR"),
    ],
)
def test_the_cli_sets_the_filters_options(module, arguments, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["train"])
    arguments = arguments.split()
    if module == "KalmanModule":
        module, arguments = ekf.lightning.KalmanModule, [LINEAR, *arguments]
    defaults = {"max_epochs": 1, "accelerator": "cpu", "logger": False, **QUIET}
    cli = LightningCLI(
        module,
        args=arguments,
        run=False,
        trainer_defaults=defaults,
        save_config_callback=None,
        seed_everything_default=False,
    )
    cli.trainer.fit(cli.model, loader())
    (opt,) = cli.trainer.optimizers
    assert (type(opt), opt.param_groups[0]["p0"], opt.stats.steps) == (ekf.DEKF, 0.5, 4)
    assert table.contents(opt)["r"]["class"] == "RobustR"


def test_the_learning_rate_monitor_logs_the_weight_decay(tmp_path):
    monitor = LearningRateMonitor("step", log_weight_decay=True)
    options = {"logger": CSVLogger(tmp_path), "log_every_n_steps": 1, "callbacks": [monitor]}
    lightning.Trainer(max_steps=2, accelerator="cpu", **options, **QUIET).fit(
        Configured(), loader()
    )
    assert monitor.last_weight_decay_values == {"lr-GEKF-weight_decay": 0.25}


def test_a_small_rate_from_lr_find_is_warned_of_but_the_search_is_not(tmp_path):
    module = Configured()
    trainer = lightning.Trainer(
        max_epochs=1, accelerator="cpu", logger=False, default_root_dir=tmp_path, **QUIET
    )
    Tuner(trainer).lr_find(
        module,
        DataLoader(BATCHES * 4, None),
        max_lr=0.01,
        num_training=16,
        early_stop_threshold=None,
    )
    assert module.lr < 0.1
    with pytest.warns(RuntimeWarning, match="looks like a rate for Adam"):
        trainer.fit(module, loader())


def test_weight_decay_is_edited_in_the_groups_as_in_torch():
    model, opt = CASE.build()
    opt.param_groups[0]["weight_decay"] = 0.5
    CASE.train(opt, range(4))
    assert_same_filter((model, opt), plain_loop(weight_decay=0.5), 0)


@table.each_optimizer
def test_a_tensor_lr_is_followed_and_param_names_survive_loading(case):
    model, rate = case.model(), torch.tensor([1.0])
    opt = case.optimizer(model.named_parameters(), model=model, lr=rate)
    rate.fill_(0.5)
    plain = case.build(lr=0.5)[1]
    assert case.train(opt, range(2)) == case.train(plain, range(2))
    names = [name for name, _ in model.named_parameters()]
    plain.load_state_dict(opt.state_dict())
    opt.load_state_dict(case.build()[1].state_dict())
    assert plain.param_groups[0]["param_names"] == opt.param_groups[0]["param_names"] == names


def test_the_private_names_of_lightning_that_are_leaned_on():
    module = Configured()
    trainer = lightning.Trainer(max_steps=2, accelerator="cpu", logger=False, **QUIET)
    trainer.fit(module, loader())
    assert trainer.fit_loop.epoch_loop._batches_that_stepped == 2
    assert vars(module.optimizers())["_strategy"].lightning_module is module
    fabric = lightning.Fabric(accelerator="cpu")
    assert vars(fabric.setup_optimizers(CASE.build()[1]))["_strategy"] is fabric.strategy


def test_streams_reach_a_device_without_float64_as_float32(monkeypatch):
    moves = []
    convert = torch.Tensor.to

    def to(tensor, where):
        """There is no MPS here, so a move is only noted."""
        return (
            convert(tensor, where) if isinstance(where, torch.dtype) else moves.append(tensor.dtype)
        )

    monkeypatch.setattr(torch.Tensor, "to", to)
    batch = torch.zeros(2, dtype=torch.float64), torch.zeros(2, dtype=torch.int64)
    transfer = ekf.lightning.StreamDataModule.transfer_batch_to_device
    transfer(None, batch, torch.device("mps"), 0)
    assert moves == [torch.float32, torch.int64]
