"""Jacobians that the user brings."""

import pytest
import torch

import torch_ekf as ekf
from tests.oracles import filters
from tests.oracles.harness import (
    NOISE,
    assert_agree,
    backends,
    batches,
    linearize,
    mlp,
    oracle_step,
    weights,
)


def jacrev(model, x):
    def call(parameters):
        return torch.func.functional_call(model, parameters, torch.tensor(x))

    return torch.func.jacrev(call)(dict(model.named_parameters()))


def matrix(model, x):
    return linearize(weights(model), x)[1]


WAYS = {
    "array": matrix,
    "matrix": lambda model, x: torch.tensor(matrix(model, x)),
    "by sample": lambda model, x: torch.tensor(matrix(model, x)).view(len(x), 2, 26),
    "jacrev": jacrev,
    "list": lambda model, x: list(jacrev(model, x).values()),
}


def run(model, opt, jacobian):
    oracle = filters.Kalman(weights(model), **NOISE)
    for x, y in batches(3, 3):
        prediction = model(torch.tensor(x)).detach()
        opt.observe(prediction, torch.tensor(y), jacobian=jacobian(model, x))
        opt.step()
        oracle_step(oracle, x, y)
    assert_agree(model, opt, oracle)


@backends
@pytest.mark.parametrize("way", WAYS)
def test_a_given_jacobian_needs_no_graph(way, backend):
    model = mlp()
    run(model, ekf.GEKF(model.parameters(), backend=backend, **NOISE), WAYS[way])


@pytest.mark.parametrize("from_module", [True, False])
def test_a_dict_is_matched_by_name(from_module):
    model = mlp()
    opt = ekf.GEKF(model if from_module else model.named_parameters(), **NOISE)
    run(model, opt, lambda model, x: dict(reversed(jacrev(model, x).items())))


@backends
def test_the_given_matrix_is_not_changed(backend):
    opt, H = ekf.GEKF(mlp(), backend=backend), torch.ones(2, 26).double()
    opt.observe(torch.zeros(1, 2), torch.ones(1, 2), jacobian=H, weight=torch.tensor([4.0]))
    opt.step()
    assert (H == 1).all()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda parts: torch.ones(26, 6), r"\(6, 26\)"),
        (lambda parts: {k: v for k, v in parts.items() if k != "2.bias"}, "no entry for '2.bias'"),
        (lambda parts: {**parts, "0.weight": parts["0.weight"].mT}, "'0.weight' has shape"),
        (lambda parts: list(parts.values())[1:], "3 entries for 4"),
    ],
)
def test_a_jacobian_of_the_wrong_shape_is_refused(spoil, message):
    model, ((x, y),) = mlp(), batches(1, 3)
    with pytest.raises(ValueError, match=message):
        ekf.GEKF(model).observe(model(torch.tensor(x)), y, jacobian=spoil(jacrev(model, x)))
