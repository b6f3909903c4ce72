"""An exported model, stepped by the real runtimes, gives what the model does."""

import numpy as np
import onnxruntime
import pytest
import torch
from torch import nn

import torch_ekf as ekf

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "error::RuntimeWarning")


class OwnLSTM(nn.Module):
    def __init__(self):
        super().__init__()
        self.cell, self.head = nn.LSTM(2, 3, batch_first=True), nn.Linear(3, 1)

    def forward(self, x, state=None):
        h, state = self.cell(x, state)
        return self.head(h), state


def runner(path):
    """The file as a function of arrays."""
    if path.suffix == ".onnx":
        session = onnxruntime.InferenceSession(path)
        names = ["input", "state"]
        return lambda *parts: session.run(None, dict(zip(names, parts, strict=False)))
    module = torch.export.load(path).module()

    @torch.no_grad()
    def run(*parts):
        result = module(*map(torch.from_numpy, parts))
        return [part.numpy() for part in (result if isinstance(result, tuple) else [result])]

    return run


def stepped(path, u, states):
    run, state, outputs = runner(path), np.zeros((1, states), u.dtype), []
    for sample in u:
        y, state = run(sample[None], state)
        outputs.append(y[0])
    return np.stack(outputs)


RAW = 50 + 8 * torch.randn(1000, 2, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize(
    ("make", "states", "suffix"),
    [
        (lambda: ekf.nn.StateSpace(2, 3, 1, 4), 3, ".onnx"),
        (lambda: OwnLSTM().double(), 6, ".onnx"),
        (lambda: ekf.nn.RMLP("2-3R-2-1"), 3, ".pt2"),
    ],
)
def test_a_recurrent_model_steps_to_the_result_of_simulate(make, states, suffix, tmp_path):
    model = ekf.nn.Standardized(make(), RAW, 3 * RAW[:, :1])
    ekf.export(model, path := tmp_path / f"step{suffix}")
    expected = ekf.simulate(model, RAW)
    found = stepped(path, RAW.to(expected).numpy(), states)
    np.testing.assert_allclose(found, expected, rtol=1e-5)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("suffix", [".onnx", ".pt2"])
def test_a_static_model_takes_any_batch_in_evaluation_mode(suffix, tmp_path):
    model = nn.Sequential(nn.Linear(2, 4), nn.Dropout(), nn.Tanh(), nn.Linear(4, 1))
    ekf.export(model, path := tmp_path / f"net{suffix}")
    assert model.training
    for x in torch.randn(1, 2), torch.randn(7, 2):
        np.testing.assert_allclose(runner(path)(x.numpy())[0], model.eval()(x).detach(), atol=1e-6)


def test_an_input_that_cannot_be_guessed_needs_an_example(tmp_path):
    model, x = nn.Sequential(nn.Embedding(9, 2), nn.Linear(2, 1)), torch.tensor([3, 8])
    with pytest.raises(ValueError, match="Give example="):
        ekf.export(model, tmp_path / "net.pt2")
    with pytest.raises(ValueError, match="'.onnx', '.pt2'"):
        ekf.export(model, tmp_path / "net.pt")
    ekf.export(model, tmp_path / "net.pt2", example=x[0])
    np.testing.assert_allclose(runner(tmp_path / "net.pt2")(x.numpy())[0], model(x).detach())


def test_a_model_that_fixes_its_batch_is_written_for_one_sample(tmp_path):
    class Counting(nn.Linear):
        def forward(self, x):
            return super().forward(x.view(len(x), -1))

    model, x = Counting(2, 1), torch.randn(1, 2)
    with pytest.warns(RuntimeWarning, match="one sample at a time"):
        ekf.export(model, tmp_path / "net.pt2")
    np.testing.assert_allclose(runner(tmp_path / "net.pt2")(x.numpy())[0], model(x).detach())


def test_a_start_other_than_zero_is_warned_of(tmp_path):
    class Warm(ekf.nn.StateSpace):
        def forward(self, x, state=None):
            return super().forward(x, x.new_ones(len(x), 1) if state is None else state)

    with pytest.raises(RuntimeWarning, match="does not start from a zero state"):
        ekf.export(Warm(1, 1, 1, 1), tmp_path / "step.pt2")
