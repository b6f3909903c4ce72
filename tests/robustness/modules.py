"""Modules that users train. Each entry makes a model and a function from a batch size to inputs."""

import torch
from torch import nn
from torch.nn import functional
from torch.nn.utils import parametrizations
from torch.utils.checkpoint import checkpoint


class Custom(nn.Module):
    """Has its keywords as attributes, and `run(self, *inputs)` as its forward."""

    def __init__(self, run, **parts):
        super().__init__()
        self.run = run
        for name, part in parts.items():
            setattr(self, name, part)

    def forward(self, *inputs, **keywords):
        return self.run(self, *inputs, **keywords)


class Doubled(nn.Sequential):
    def forward(self, x):
        return 2 * super().forward(x)


class NumpySine(torch.autograd.Function):
    """It has no batching rule and no second derivative."""

    @staticmethod
    def forward(context, x):
        context.slope = x.cos().numpy()
        return x.sin()

    @staticmethod
    def backward(context, grad):
        return torch.from_numpy(grad.detach().numpy() * context.slope)


def mlp(*middle, kind=nn.Sequential):
    return kind(nn.Linear(3, 3), *(middle or [nn.Tanh()]), nn.Linear(3, 2))


def changed(model, change):
    change(model)
    return model


def square():
    return nn.Linear(3, 3)


def vectors(samples):
    return torch.randn(samples, 3).double()


def sequences(samples):
    return torch.randn(samples, 2, 3).double()


def tokens(samples):
    return torch.randint(4, (samples, 2))


def around(run, **parts):
    return lambda: Custom(run, net=mlp(), **{name: make() for name, make in parts.items()})


def _tied():
    model = mlp(nn.Tanh(), square(), nn.Tanh())
    model[2].weight = model[0].weight
    return model


def _twice():
    layer = square()
    return nn.Sequential(layer, nn.Tanh(), layer)


def _by_reference():
    model = mlp()
    weight = model[0].weight
    return Custom(lambda m, x: m.net(x @ weight), net=model)


def _recurrent(kind):
    return lambda: Custom(lambda m, x: m.rnn(x)[0], rnn=kind(3, 2, batch_first=True))


VECTOR_MODELS = {
    "plain": mlp,
    "dropout": lambda: mlp(nn.Tanh(), nn.Dropout(0.5)),
    "dropout-eval": lambda: mlp(nn.Tanh(), nn.Dropout(0.5)).eval(),
    "functional-dropout": around(lambda m, x: m.net(functional.dropout(x, 0.5))),
    "batch-norm": lambda: mlp(nn.BatchNorm1d(3), nn.Tanh()),
    "batch-norm-eval": lambda: mlp(nn.BatchNorm1d(3), nn.Tanh()).eval(),
    "batch-norm-untracked": lambda: mlp(nn.BatchNorm1d(3, track_running_stats=False)).eval(),
    "layer-norm": lambda: mlp(nn.LayerNorm(3)),
    "mixes-samples": around(lambda m, x: (y := m.net(x)) - y.mean(0)),
    "mixes-only-slopes": around(lambda m, x: (y := m.net(x)) + y.mean(0) - y.mean(0).detach()),
    "tied": _tied,
    "layer-twice": _twice,
    "layer-twice-no-kernel": lambda: _twice().append(nn.Mish()),
    "aliased": lambda: Custom(lambda m, x: m.b(m.a(x).tanh()), a=(layer := square()), b=layer),
    "held-by-reference": _by_reference,
    "unused": around(lambda m, x: m.net(x), spare=square),
    "scalar": around(lambda m, x: m.net(x) * m.gain, gain=lambda: nn.Parameter(torch.tensor(0.7))),
    "zero-size": around(lambda m, x: m.net(x), nothing=lambda: nn.Parameter(torch.empty(0))),
    "frozen-layer": lambda: changed(mlp(), lambda m: m[0].requires_grad_(False)),
    "frozen-bias": lambda: changed(mlp(), lambda m: m[2].bias.requires_grad_(False)),
    "transposed-storage": lambda: changed(
        mlp(), lambda m: setattr(m[0], "weight", nn.Parameter(torch.randn(3, 3).T))
    ),
    "weight-norm": lambda: changed(mlp(), lambda m: parametrizations.weight_norm(m[0])),
    "spectral-norm": lambda: changed(mlp(), lambda m: parametrizations.spectral_norm(m[0])),
    "orthogonal": lambda: changed(mlp(), lambda m: parametrizations.orthogonal(m[0])),
    "hook": lambda: changed(mlp(), lambda m: m[0].register_forward_hook(lambda *a: a[2] * 3)),
    "pre-hook": lambda: changed(mlp(), lambda m: m.register_forward_pre_hook(lambda _, a: -a[0])),
    "gradient-hook": lambda: changed(mlp(), lambda m: m[0].weight.register_hook(torch.tril)),
    "subclass": lambda: mlp(kind=Doubled),
    "in-place": lambda: mlp(nn.ReLU(inplace=True), nn.Mish()),
    "in-place-on-input": lambda: nn.Sequential(nn.ReLU(inplace=True), mlp()),
    "branches-on-data": around(lambda m, x: m.net(x) * (2 if x.sum() > 0 else 3)),
    "custom-function": around(lambda m, x: NumpySine.apply(m.net(x))),
    "checkpointed": around(lambda m, x: checkpoint(m.net, x, use_reentrant=False)),
    "flat-output": around(lambda m, x: m.net(x)[:, 0]),
    "pooled-output": around(lambda m, x: m.net(x).sum()),
    "keeps-an-activation": around(lambda m, x: (setattr(m, "last", y := m.net(x)), y)[1]),
}

MODELS = {
    **{name: (make, vectors) for name, make in VECTOR_MODELS.items()},
    "sequence-output": (mlp, sequences),
    "embedding": (lambda: nn.Sequential(nn.Embedding(4, 3), mlp()), tokens),
    "embedding-sparse": (lambda: nn.Embedding(4, 2, padding_idx=0, sparse=True), tokens),
    "embedding-bag": (lambda: nn.EmbeddingBag(4, 2), tokens),
    "conv1d": (lambda: nn.Sequential(nn.Conv1d(2, 1, 2), nn.Tanh()), sequences),
    "conv2d": (
        lambda: nn.Sequential(nn.Conv2d(1, 2, 2), nn.MaxPool2d(2), nn.Flatten()),
        lambda samples: torch.randn(samples, 1, 3, 3).double(),
    ),
    "gru": (_recurrent(nn.GRU), sequences),
    "lstm": (_recurrent(nn.LSTM), sequences),
    "attention": (
        lambda: Custom(
            lambda m, x: m.heads(x, x, x, need_weights=False)[0][:, 0],
            heads=nn.MultiheadAttention(3, 1, batch_first=True),
        ),
        sequences,
    ),
    "several-inputs": (
        around(
            lambda m, x, i, k: k * m.net(x + m.table(i[:, 0])), table=lambda: nn.Embedding(4, 3)
        ),
        lambda samples: (vectors(samples), tokens(samples), 0.5),
    ),
    "keyword-inputs": (
        around(lambda m, *, shift, x: m.net(x + shift)),
        lambda samples: {"x": vectors(samples), "shift": torch.randn(3).double()},
    ),
}
