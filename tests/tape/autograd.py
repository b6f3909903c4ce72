"""What a tape must equal: the module itself, with one backward pass for each row."""

import torch

from torch_ekf.cpu.tape import TapedModel
from torch_ekf.jacobian.cells import StateShape


def tape_of(model, *batch):
    return TapedModel.static(model, list(model.parameters()), model, batch)


def recurrent_tape_of(model, sample):
    return TapedModel.recurrent(model, list(model.parameters()), sample)


def rows(*batch):
    return torch.cat([part.reshape(len(part), -1).double() for part in batch], 1).numpy(force=True)


def jacobian(values, leaves):
    """(*values.shape, all the leaves' elements)."""

    def slope(value, leaf):
        if not (value.requires_grad and leaf.requires_grad):
            return torch.zeros_like(leaf)
        return torch.autograd.grad(value, leaf, retain_graph=True, materialize_grads=True)[0]

    every = [slope(v, leaf).to_dense().flatten() for v in values.flatten() for leaf in leaves]
    return torch.cat(every).view(*values.shape, -1)


def assert_close(array, tensor, tolerance=1e-11):
    scale = tolerance * (1 + float(tensor.detach().abs().max())) if tensor.numel() else 0
    torch.testing.assert_close(torch.from_numpy(array), tensor.double(), rtol=0, atol=scale)


def assert_static(taped, model, *batch, tolerance=1e-11):
    """The samples run as a pack, and the first of them also runs alone."""
    expected = model(*(part.clone() for part in batch)).reshape(len(batch[0]), -1)
    H = jacobian(expected, list(model.parameters()))
    for count in (len(expected), 1):
        values, _, by_weight = taped.linearize(None, rows(*batch)[:count])
        assert_close(values, expected[:count], tolerance)
        assert_close(by_weight, H[:count], tolerance)
    assert_close(taped.evaluate(None, rows(*batch)), expected, tolerance)


def run(model, u, state):
    """[last state, last output] for (streams, time, inputs), from a flat state or None."""
    shape = StateShape(model, u[0, 0])
    y, after = model(u) if state is None else model(u, shape.unflatten(state))
    return torch.cat([shape.flatten(after), y[:, -1].reshape(len(u), -1)], 1)


def assert_recurrent(taped, model, u, state, tolerance=1e-11):
    """One step, a window and a free run."""
    start, s = None if state is None else rows(state), taped.states
    leaf = None if state is None else state.clone().requires_grad_()
    parameters, one = list(model.parameters()), run(model, u[:, :1], leaf)
    values, by_state, by_weight = taped.linearize(start, rows(u[:, 0]))
    assert_close(values, one, tolerance)
    assert_close(by_weight, jacobian(one, parameters), tolerance)
    if leaf is None:
        assert not by_state.any()
    else:
        slopes = jacobian(one, [leaf]).view(*one.shape, len(u), s)
        assert_close(by_state, slopes.diagonal(dim1=0, dim2=2).permute(2, 0, 1), tolerance)

    last = run(model, u, state)[:, s:]
    window = u.transpose(0, 1).double().numpy()
    second, prediction, H = taped.window(start, window)
    assert_close(second, one[:, :s], tolerance)
    assert_close(prediction, last, tolerance)
    assert_close(H, jacobian(last, parameters).flatten(0, 1), tolerance)
    free = taped.simulate(window[:, 0], None if start is None else start[0])
    assert_close(free[[0, -1]], torch.stack([one[0, s:], last[0]]), tolerance)
