"""With default settings, ordinary problems end at the right answer, and nothing warns."""

import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy

import torch_ekf as ekf
from tests.robustness import table

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
DEFAULTS = {"p0": None, "r": None, "q": None}
# The limit of "bounded" is below the answers here.
unbounded = table.over(
    lambda case: case.backend == "auto" and not case.recurrent and case.name != "bounded"
)


def regression(deviation, offset, samples=500):
    x = torch.randn(samples, 3)
    y = x @ torch.tensor([[0.5], [-0.3], [0.8]]) + 0.01 * torch.randn(samples, 1)
    return x, deviation * y + offset


def distance_from_least_squares(layer, x, y):
    """In units of the size of the slopes, which a large offset does not hide."""
    inputs = torch.cat([x, torch.ones(len(x), 1)], 1).double()
    best = torch.linalg.lstsq(inputs, y.double()).solution[:, 0]
    return (table.weights(layer) - best).norm() / best[:3].norm()


@unbounded
@pytest.mark.parametrize(("deviation", "offset"), [(10, 0), (1, 21), (1000, -5000)])
def test_a_linear_layer_reaches_least_squares(case, deviation, offset):
    layer, (x, y) = nn.Linear(3, 1), regression(deviation, offset)
    opt = case.optimizer(layer, **DEFAULTS)
    for batch in zip(x.split(10), y.split(10), strict=True):
        opt.update(*batch)
    assert distance_from_least_squares(layer, x, y) < 0.01


@pytest.mark.parametrize(("deviation", "offset"), [(0.01, 0), (0.01, 21), (10, 0), (1000, 300)])
@pytest.mark.parametrize(
    ("route", "batch", "q"),
    [("update", 1, None), ("update", 1, 0), ("observe", 256, None), ("fit", 4, None)],
)
def test_it_does_so_by_any_route(route, batch, q, deviation, offset):
    layer, (x, y) = nn.Linear(3, 1), regression(deviation, offset)
    opt = ekf.GEKF(layer.parameters() if route == "observe" else layer, q=q)
    if route == "fit":
        ekf.fit(opt, x, y, epochs=1, batch_size=batch, progress=False)
    else:
        for inputs, target in zip(x.split(batch), y.split(batch), strict=True):
            if route == "update":
                opt.update(inputs, target)
            else:
                opt.observe(layer(inputs), target)
                opt.step()
    assert distance_from_least_squares(layer, x, y) < 0.01


@table.over(lambda case: case.recurrent and case.backend == "auto")
def test_a_plant_trains_in_moderate_units_as_it_does_standardised(case):
    u, y = ekf.data.nonlinear_plant(1500, noise=0.02)
    errors = []
    for scale, offset in (1, 0), (1, 21), (15, 0):
        torch.manual_seed(0)
        net, target = ekf.nn.RMLP("1-6R-1"), scale * y / y.std() + offset
        opt = case.kind(net, **case.options)
        ekf.fit(opt, u[:1000], target[:1000], steps=600, progress=False)
        error = ekf.simulate(net, u[1000:], target[1000:1050]) - target[1000:]
        errors.append(error[50:].square().mean().sqrt() / scale)
    assert max(errors[1:]) < 1.5 * errors[0]


@table.over(lambda case: case.backend == "auto" and not case.recurrent and "dead" not in case.name)
def test_a_relu_classifier_stays_sound_on_wrong_labels(case):
    """A tenth of the labels are random, so no model can score below 0.29."""
    x = torch.randn(1400, 3)
    labels = torch.where(torch.rand(1400) < 0.1, torch.randint(3, (1400,)), x.argmax(1))
    net = nn.Sequential(nn.Linear(3, 6), nn.ReLU(), nn.Linear(6, 3))
    opt = case.optimizer(net, cost="cross_entropy", **DEFAULTS)
    ekf.fit(opt, x[:400], labels[:400], epochs=6, batch_size=10, progress=False)
    assert cross_entropy(net(x[400:]), labels[400:]) < 0.55


def test_a_long_run_on_separable_data_grows_confident_and_survives_a_wrong_label():
    x = torch.randn(600, 2) + torch.tensor([[3.5, 0], [-3.5, 0]]).repeat(300, 1)
    labels = torch.arange(600) % 2
    net = nn.Sequential(nn.Linear(2, 8), nn.ReLU(), nn.Linear(8, 2))
    opt = ekf.GEKF(net, cost="cross_entropy")
    ekf.fit(opt, x[:100], labels[:100], epochs=40, progress=False)
    assert cross_entropy(net(x[:100]), labels[:100]) < 0.003
    opt.update(3 * x[:1], 1 - labels[:1])
    assert (net(x[100:]).argmax(1) == labels[100:]).float().mean() > 0.98


@pytest.mark.parametrize("change", [False, True], ids=["steady", "abrupt"])
def test_the_default_q_is_as_good_as_the_best_constant(change):
    x, noise = torch.randn(1600, 1, 6), 0.3 * torch.randn(1600, 1, 1)
    y = x[..., :1] + noise
    y[800:] += change * 1.5 * x[800:, :, 1:2]

    def error(q):
        torch.manual_seed(0)
        opt = ekf.GEKF(nn.Linear(6, 1), q=q)
        return torch.stack([opt.update(*pair) for pair in zip(x, y, strict=True)])[200:].mean()

    assert error(None) < 1.03 * min(map(error, [0, 1e-5, 1e-4, 1e-3]))
