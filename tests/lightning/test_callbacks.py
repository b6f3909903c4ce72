import pandas as pd
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.data import DataLoader, TensorDataset

import torch_ekf as ekf
from tests.lightning import parts
from tests.lightning.parts import EXPLICIT, Automatic, Manual, loader, trainer, weights
from torch_ekf.lightning import DivergenceMonitor, GainNormLogger

pytestmark = [parts.quiet, pytest.mark.filterwarnings("ignore::torch_ekf.DivergenceWarning")]


def csv_of(logger):
    return pd.read_csv(f"{logger.log_dir}/metrics.csv")


def two_groups(net):
    groups = [
        {"params": net[0].parameters(), "name": "hidden"},
        {"params": net[2].parameters(), "q": 1e-3},
    ]
    return ekf.GEKF(groups, model=net, **EXPLICIT)


def textbook_figures():
    net, P, rows = parts.mlp(), 0.1 * torch.eye(17, dtype=torch.float64), []
    q = torch.tensor([1e-6] * 12 + [1e-3] * 5, dtype=torch.float64)
    for x, y in loader():
        outputs = net(x)[:, 0]
        slopes = [torch.autograd.grad(o, [*net.parameters()], retain_graph=True) for o in outputs]
        H = torch.stack([torch.cat([g.flatten() for g in row]) for row in slopes]).double()
        error, S = (y[:, 0] - outputs.detach()).double(), H @ P @ H.T + 0.1 * torch.eye(4)
        K = P @ H.T @ S.inverse()
        P, step = P - K @ H @ P + q.diag(), K @ error
        torch.nn.utils.vector_to_parameters(weights(net) + step.float(), net.parameters())
        row = {"ekf/nis": error @ S.inverse() @ error / 4, "ekf/r": 0.1}
        for name, own in (
            ("ekf", slice(17)),
            ("ekf/hidden", slice(12)),
            ("ekf/group1", slice(12, 17)),
        ):
            row[f"{name}/gain_norm"], row[f"{name}/covariance_norm"] = K[own].norm(), P[own].norm()
            row[f"{name}/step_norm"], row[f"{name}/q"] = step[own].norm(), q[own].mean()
        rows.append({name: float(value) for name, value in row.items()})
    return pd.DataFrame(rows)


@pytest.mark.parametrize("kind", [Automatic, Manual])
def test_both_loggers_get_the_textbook_figures(kind, tmp_path):
    csv, board = CSVLogger(tmp_path / "csv"), TensorBoardLogger(tmp_path / "board")
    run = trainer(
        max_epochs=1, logger=[csv, board], callbacks=GainNormLogger(), log_every_n_steps=2
    )
    run.fit(kind(two_groups), loader())
    expected, table = textbook_figures()[1::2], csv_of(csv)
    events = EventAccumulator(board.log_dir).Reload()
    assert set(table) == {"step", *expected}
    assert table["step"].tolist() == [1, 3, 5]
    for name, column in expected.items():
        wanted = pytest.approx(column.tolist(), rel=1e-4)
        assert table[name].tolist() == wanted
        assert [event.value for event in events.Scalars(name)] == wanted
        assert [event.step for event in events.Scalars(name)] == [1, 3, 5]
        assert float(run.callback_metrics[name]) == pytest.approx(column.iloc[-1], rel=1e-4)


def test_accumulated_batches_are_logged_once_a_step(tmp_path):
    logger = CSVLogger(tmp_path)
    run = trainer(
        max_epochs=1, logger=logger, callbacks=GainNormLogger(1), accumulate_grad_batches=2
    )
    run.fit(Automatic(), loader())
    assert csv_of(logger)["step"].tolist() == [0, 1, 2]
    assert not any("group" in name for name in csv_of(logger))


def test_several_filters_are_told_apart():
    class Two(Manual):
        def configure_optimizers(self):
            return [ekf.GEKF(self.net[i].parameters(), model=self.net, r=i + 1.0) for i in (0, 2)]

        def training_step(self, batch, batch_idx):
            for opt in self.optimizers():
                opt.update(*batch)

    run = trainer(max_epochs=1, callbacks=[GainNormLogger(1), DivergenceMonitor()])
    run.fit(Two(), loader())
    assert (run.callback_metrics["ekf0/r"], run.callback_metrics["ekf1/r"]) == (1, 3)


@pytest.mark.parametrize("callback", [GainNormLogger, DivergenceMonitor])
def test_a_trainer_without_a_filter_is_refused(callback):
    module = Automatic(lambda net: torch.optim.Adam(net.parameters()))
    with pytest.raises(TypeError, match=f"{callback.__name__} needs.*Adam"):
        trainer(max_steps=1, callbacks=callback()).fit(module, loader())


def test_bad_options_are_refused_at_once():
    with pytest.raises(ValueError, match="action"):
        DivergenceMonitor("halt")
    with pytest.raises(ValueError, match="every_n_steps"):
        GainNormLogger(0)


def trusting(net):
    return ekf.GEKF(net, p0=0.1, r=1e-3, q=1e-4)


def failing_sensor():
    """Clean for 40 batches, then noisy for 20."""
    x, y = parts.table(480)
    noise = torch.randn(y.shape, generator=torch.Generator().manual_seed(3))
    return DataLoader(TensorDataset(x, y + 3 * noise * (torch.arange(480) >= 320)[:, None]), 8)


@pytest.mark.parametrize("action", ["warn", "stop", "rollback"])
@pytest.mark.parametrize("kind", [Automatic, Manual])
def test_the_callback_finds_and_does_what_a_plain_loop_does(kind, action, tmp_path):
    options, opt = {"window": 8, "r_factor": 1e4}, trusting(parts.mlp())
    plain = ekf.Monitor(opt, action, **options)
    for batch in failing_sensor():
        opt.update(*batch)
        if plain.check() and plain.should_stop:
            break

    monitor, logger = DivergenceMonitor(action, **options), CSVLogger(tmp_path)
    run = trainer(max_epochs=1, callbacks=monitor, logger=logger)
    with pytest.warns(ekf.DivergenceWarning, match="error"):
        run.fit(kind(trusting), failing_sensor())
    found, expected = ([(e.step, e.cause, e.action) for e in m.events] for m in (monitor, plain))
    assert found == expected
    step = found[0][0]
    assert 40 < step <= 48
    assert run.global_step == (step if action == "stop" else 60)
    assert csv_of(logger)["ekf/divergence/error"].tolist() == [event[0] for event in found]
    assert (run.optimizers[0].stats.r > 1) == (action == "rollback")


@pytest.mark.filterwarnings("error::torch_ekf.DivergenceWarning")
def test_a_healthy_run_is_silent_also_while_rows_accumulate():
    monitor = DivergenceMonitor("rollback")
    run = trainer(max_epochs=1, callbacks=monitor, accumulate_grad_batches=2)
    run.fit(Automatic(ekf.GEKF), loader(2, rows=240))
    assert run.global_step == 60
    assert monitor.events == []


def test_events_and_the_larger_r_survive_a_checkpoint(tmp_path):
    first, second = (DivergenceMonitor("rollback", window=8, r_factor=1e4) for _ in range(2))
    saver = ModelCheckpoint(tmp_path, "last")
    run = trainer(max_epochs=1, callbacks=[first, saver], enable_checkpointing=True)
    run.fit(Manual(trusting), failing_sensor())
    resumed = trainer(max_steps=62, callbacks=second)
    resumed.fit(Manual(trusting), loader(), ckpt_path=tmp_path / "last.ckpt", weights_only=True)
    assert second.events == first.events != []
    assert resumed.optimizers[0].stats.r == run.optimizers[0].stats.r > 1
