"""What training loops do to an optimizer."""

import gc
import weakref

import pytest
import torch
from torch import nn

import torch_ekf as ekf
from tests.robustness import table
from tests.robustness.modules import Custom
from tests.robustness.table import assert_healthy, assert_same_filter, snapshot, weights


def hidden_from_kernels(case):
    model = Custom(lambda m, *arguments: m.net(*arguments), net=case.model())
    return model, case.optimizer(model)


@table.every
def test_the_table_runs_both_backends(case):
    _, opt = case.build()
    case.train(opt, [0])
    assert opt.backend == {"auto": "numba", "torch": "torch"}[case.backend]


@table.static
def test_the_shape_of_the_output_does_not_matter(case):
    flat, sequence, vector = case.build(), case.build(), case.build()
    x, y = case.batch(0, 6)
    flat[1].update(x, y)
    sequence[1].update(x.view(2, 3, -1), y.view(2, 3, -1))
    vector[1].observe(vector[0](x).flatten(), y.flatten())
    vector[1].step()
    assert_same_filter(flat, sequence)
    assert_same_filter(flat, vector)


@table.every
def test_a_target_that_would_broadcast_is_refused(case):
    model, opt = case.build()
    before, (x, y) = snapshot(model, opt), case.batch(0)
    with pytest.raises(ValueError, match="nothing is broadcast"):
        opt.update(x, y[..., :1])
    with pytest.raises(ValueError, match="nothing is broadcast"):
        opt.observe(case.output(model, x)[..., :1], y[..., 0])
    assert snapshot(model, opt) == before


@table.every
def test_an_empty_batch_changes_nothing(case):
    for model, opt in (case.build(), hidden_from_kernels(case)):
        case.train(opt, [0])
        before, (x, y) = snapshot(model, opt), case.batch(1, samples=0)
        assert case.update(opt, x, y) == 0
        loss = opt.observe(case.output(model, x), y)
        loss.backward()
        opt.step()
        assert loss == 0
        assert [part.shape for part in opt.predict(x)] == [y.shape] * 2
        assert {**snapshot(model, opt), "/filter/clock": 1} == before


@table.every
def test_a_short_batch_is_a_full_one_with_rows_masked(case):
    options = {"shuffle": False, "r": None} if "sequential" in case.name else {"r": None}
    short, full = case.build(**options), case.build(**options)
    for seed, samples in enumerate((4, 1, 3)):
        x, y = case.batch(seed)
        short[1].update(x[:samples], y[:samples])
        full[1].update(x, y, weight=torch.arange(4) < samples)
    assert_same_filter(short, full)


@table.every
def test_no_grad_changes_nothing(case):
    for make in (case.build, lambda: hidden_from_kernels(case)):
        plain, quiet = make(), make()
        case.train(plain[1], range(2))
        with torch.no_grad():
            case.train(quiet[1], range(2))
            x, y = case.batch(0)
            with pytest.raises(RuntimeError, match="no graph"):
                quiet[1].observe(case.output(quiet[0], x), y)
        assert snapshot(*plain) == snapshot(*quiet)


@table.every
def test_inference_mode_can_look_but_not_adapt(case):
    for make in (case.build, lambda: hidden_from_kernels(case)):
        plain, model = make(), make()[0]
        with torch.inference_mode():
            opt, (x, y) = case.optimizer(model), case.batch(0)
            opt.load_state_dict(opt.state_dict())
            torch.testing.assert_close(opt.predict(x)[0], case.output(model, x))
            with pytest.raises(RuntimeError, match="inference_mode"):
                opt.update(x, y)
        case.update(opt, x, y)
        case.train(plain[1], [0])
        assert snapshot(model, opt) == snapshot(*plain)


@table.named("gekf")
def test_a_model_made_in_inference_mode_is_refused(case):
    with torch.inference_mode():
        model = case.model()
    with pytest.raises(ValueError, match="inference_mode"):
        case.optimizer(model)


@table.every
def test_add_param_group_keeps_what_p_knows(case):
    model = case.model()
    *first, last = model.parameters()
    opt = case.optimizer(first, model=model)
    case.train(opt, range(3))
    known, old = opt.covariance(), last.detach().clone()
    assert torch.equal(old, list(case.model().parameters())[-1])
    opt.add_param_group({"params": [last], "p0": 0.05})
    expected = torch.block_diag(known, 0.05 * torch.eye(len(last)).double())
    torch.testing.assert_close(opt.covariance(), expected)
    case.train(opt, range(3))
    assert not torch.equal(last, old)
    assert_healthy(model, opt)


@table.every
def test_a_refused_group_changes_nothing(case):
    model = case.model()
    *first, last = model.parameters()
    opt = case.optimizer(first, model=model)
    case.train(opt, [0])
    before = snapshot(model, opt)
    for bad in ({"p0": -1}, {"lr": 0.5}, {"r": 1.0}, {"q": -1}, {"params": first[:1]}):
        with pytest.raises(ValueError, match=r"p0|lr|r cannot|q must|more than one"):
            opt.add_param_group({"params": [last], **bad})
        assert snapshot(model, opt) == before


@table.every
def test_step_hooks_run_once_around_each_step(case):
    model, opt = case.build()
    seen = []
    opt.register_step_pre_hook(lambda *_: seen.append(("pre", opt.stats.steps)))
    opt.register_step_post_hook(lambda *_: seen.append(("post", opt.stats.steps)))
    x, y = case.batch(0)
    opt.update(x, y)
    opt.step(lambda: opt.observe(case.output(model, x), y))
    assert seen == [("pre", 0), ("post", 1), ("pre", 1), ("post", 2)]


@table.named("gekf", "rtrl")
def test_global_step_hooks_run(case):
    from torch.optim.optimizer import register_optimizer_step_post_hook

    (_, opt), seen = case.build(), []
    with register_optimizer_step_post_hook(lambda optimizer, *_: seen.append(optimizer)):
        case.train(opt, [0])
    assert seen == [opt]


@table.every
def test_a_stale_graph_is_caught_by_the_version_counters(case):
    model, opt = case.build()
    x, y = case.batch(0)
    stale, versions = case.output(model, x).sum(), [p._version for p in model.parameters()]
    opt.update(x, y)
    assert all(p._version > old for p, old in zip(model.parameters(), versions, strict=True))
    assert all(p.grad is None and p.is_leaf for p in model.parameters())
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        stale.backward()


class Marker(torch.autograd.Function):
    """Puts an object in the graph, which lives exactly as long as the graph does."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x, witness):
        return x.clone()

    @staticmethod
    def setup_context(context, inputs, output):
        context.witness = inputs[1]

    @staticmethod
    def backward(context, grad):
        return grad, None


@table.every
def test_no_graph_outlives_a_call(case):
    witnesses = []

    def mark(x):
        witness = nn.Identity()
        witnesses.append(weakref.ref(witness))
        return Marker.apply(x, witness)

    def run(m, *arguments):
        output = m.net(*arguments)
        return (mark(output[0]), output[1]) if case.recurrent else mark(output)

    model = Custom(run, net=case.model())
    opt, (x, y) = case.optimizer(model, r=ekf.RobustR()), case.batch(0)
    gc.disable()  # a cycle would hold the graph for an unknown time
    try:
        assert not opt.update(x, mark(y.clone().requires_grad_())).requires_grad
        assert not any(part.requires_grad for part in opt.predict(x))
        loss = opt.observe(case.output(model, x), y, weight=mark(torch.ones(4).requires_grad_()))
        assert witnesses[-2]() is not None
        del loss
        assert not any(witness() for witness in witnesses)
    finally:
        gc.enable()
    opt.step()
    assert opt.stats.steps == 2


@table.every
def test_the_callers_buffers_are_neither_changed_nor_kept(case):
    plain, reusing = case.build(dtype=torch.float64), case.build(dtype=torch.float64)
    size = len(weights(plain[0]))
    given = [torch.randn(shape).double() for shape in ((2, 2), (2, 2), (4, size))]
    given.append(torch.rand(2, 2).double())
    x, y = (part.double() for part in case.batch(0))
    for (_, opt), overwrite in ((plain, False), (reusing, True)):
        own = [part.clone() for part in (x, y, *given)]
        case.update(opt, *own[:2])
        opt.observe(*own[2:4], jacobian=own[4], weight=own[5])
        for part in own * overwrite:
            part.fill_(7)
        opt.step()
        case.train(opt, [1])
        assert overwrite or all(map(torch.equal, own, (x, y, *given)))
    assert snapshot(*plain) == snapshot(*reusing)
