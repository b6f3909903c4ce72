import io

import numpy as np
import pytest
import torch
from torch import nn

import torch_ekf as ekf
from torch_ekf.nn import Standardized

RECURRENT = {
    "rmlp": lambda: ekf.nn.RMLP("2-3R-2-2R-1"),
    "state space": lambda: ekf.nn.StateSpace(2, 2, 1, 3),
    "fully forward": lambda: ekf.nn.FullyForwardRNN(2, 3, 1),
    "affine": lambda: ekf.nn.AffineStateSpace(1, 1, 3, series_parallel=True),
    "standardized": lambda: Standardized(
        ekf.nn.RMLP("2-3R-1"), 5 + torch.randn(9, 2), torch.rand(9)
    ),
}


def test_it_scales_by_column_without_the_gaps():
    x = np.array([[1, 7.0, 0, 10], [3, 7.0, 1, np.nan], [np.inf, 7.0, 0, 30]])
    model = Standardized(nn.Identity(), [x[:1], x[1:]], 10 * x)
    assert model.input_mean.tolist() == [2, 7, 0, 20]
    assert model.input_scale.tolist() == [1, 1, 1, 10]
    assert model(torch.tensor([[4.0, 8, 0, 0]]))[0, [0, 1, 3]].tolist() == [40, 71, 0]


def test_labels_and_indices_are_left_alone_but_counts_are_scaled():
    indices, whole = torch.arange(6), torch.tensor([0, 1, 2, 2, 1, 0])
    classifier = nn.Sequential(nn.Embedding(6, 2), nn.Linear(2, 3))
    assert torch.equal(Standardized(classifier, indices, whole)(indices), classifier(indices))
    assert Standardized(nn.Identity(), None, whole)(torch.zeros(1, 1)).item() == 1


def test_the_scaling_is_saved_and_the_state_passes_through():
    u, y = 50 + torch.randn(2, 9, 1), 9 * torch.randn(2, 9, 3)
    model, other = (Standardized(nn.LSTM(1, 3, batch_first=True), k * u, k * y) for k in (1, 2))
    other.load_state_dict(model.state_dict())
    first, state = other(u[:, :4])
    torch.testing.assert_close(torch.cat([first, other(u[:, 4:], state)[0]], 1), model(u)[0])


def test_other_columns_are_refused():
    model = Standardized(nn.Linear(2, 1), torch.randn(5, 2), torch.randn(5, 2))
    with pytest.raises(ValueError, match="2 columns of inputs"):
        model(torch.randn(5, 1))
    with pytest.raises(ValueError, match="2 columns of targets"):
        model(torch.randn(5, 2))
    with pytest.raises(ValueError, match="same columns in every record"):
        Standardized(nn.Identity(), [torch.randn(5, 2), torch.randn(5, 3)], None)


def scripted(model):
    file = io.BytesIO()
    torch.jit.save(torch.jit.script(model), file)
    return torch.jit.load(io.BytesIO(file.getvalue()))


@pytest.mark.filterwarnings("ignore:.*torch.jit")
@pytest.mark.parametrize("name", RECURRENT)
def test_the_networks_can_be_scripted(name):
    model, u = RECURRENT[name](), torch.randn(2, 6, 2)
    script = scripted(model)
    first, state = script(u[:, :2])
    torch.testing.assert_close(torch.cat([first, script(u[:, 2:], state)[0]], 1), model(u)[0])


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_a_static_model_can_be_scripted():
    x = 5 + torch.randn(9, 2)
    model = Standardized(nn.Linear(2, 2), x, None)
    torch.testing.assert_close(scripted(model)(x), model(x))
