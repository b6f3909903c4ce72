"""The optimizer that the others are presets of."""

from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn
from torch.optim import optimizer as torch_optimizer

from .. import _checks
from ..filter import costs
from ..filter.settings import Settings
from ..filter.state import CLOCK
from ..jacobian.inputs import as_arguments
from ..jacobian.traces import evaluating
from ..nn.standardized import wrapper_in, wrapper_of
from ..schedules import ErrorScaledQ, QSchedule, RSchedule
from ..schedules.q import as_q
from ..schedules.r import as_r
from . import checkpoint, observed, predict, priors, refusals
from .advice import AddedTerms, Advice, RawInputs, StartingRate
from .core import Core, common_lr
from .defaults import default_q, default_r
from .groups import check_group, common_decay
from .priors import Prior
from .stats import Stats

Params: TypeAlias = (
    nn.Module | Iterable[Tensor] | Iterable[tuple[str, Tensor]] | Iterable[dict[str, Any]]
)


class KalmanOptimizer(torch.optim.Optimizer):
    r"""Trains weights $w$ as the state of an extended Kalman filter.

    With $e$ the target minus the prediction and $H$ the prediction's Jacobian, a step is

    $$S = H P H^\top + R, \quad K = P H^\top S^{-1}, \quad w \mathrel{+}= K e, \quad
    P = P - K H P + Q$$

    For $n$ weights and $m$ rows (samples times outputs), a dense $P$ holds $n^2$ numbers and a
    step costs $2 m n^2$ multiply-adds. The subclasses are presets, and take these keywords too.
    The defaults expect standardised data, or a model wrapped in `ekf.nn.Standardized`.

    Args:
        params: A module, parameters, named parameters or parameter groups. Frozen parameters
            are left out. A group may have its own `p0` and `q`.
        model: The module, if `params` is not one. Only `update` and `predict` need it.
        p0: The initial variance of each weight. The default is 0.1, or 0.05 for the
            classification costs; the first errors widen it for the outputs' biases, and for a model
            of one linear layer. For weights of unequal size, give a tensor for each parameter (a
            list, or a dict by name), or `"relative"`: 0.1 times the square of each starting value.
            The default Q is then in proportion to it.
        r: The measurement noise: a number or an `RSchedule`. The default follows the recent errors.
        q: The process noise: a number or a `QSchedule`. The default finds out whether the data
            drifts.
        lr: The filter uses `r / lr`, so torch's LR schedulers work. At 0 it stands still.
        forgetting: P is divided by this after each measurement, up to ten times `p0`.
        form: `"covariance"`; `"square_root"`, which keeps a factor of P and cannot lose its
            definiteness; or `"sequential"`, which takes the rows one at a time.
        cost: `"squared"`; `"cross_entropy"` or `"binary_cross_entropy"` on logits; `"entropic"`
            for outputs and targets in [-1, 1]; or `"scalar"`, one row for the whole batch.
        weight_limit: Keeps every weight's size below this.
        weight_decay: A prior that does not fade: the filter minimises the mean over samples of
            $e^2 / R$, plus this times the sum of the squared weights. It adds a row a sample,
            and needs a run of many more samples than there are weights.
        noise_bound: Leaves out a row whose squared error is below `3 * noise_bound**2`.
        decoupling: The blocks of P: `"global"`, `"group"`, `"layer"`, `"node"`, `"weight"`, or
            the number of consecutive weights in a block.
        rank: Keeps the inverse of P as a diagonal plus this rank.
        shuffle: Takes the rows of the sequential form in a pseudo-random order, which is set by
            the step's index.
        dtype: Of P. The default is float64, or float32 on a device that lacks it.
        backend: `"auto"` uses the CPU engine where it fits, `"numba"` insists on a tape and
            `"torch"` takes the tensor engine. `explain` says which runs.
        compile: Where the tensor engine runs, `update` takes its whole step as one graph of
            `torch.compile`, which on CUDA is a CUDA graph.
        max_memory: The most bytes that P may take. The default is half of the memory available.
        distributed: Whether the ranks of the process group pool their rows. The default is yes,
            if there is a group.
        shard: Splits the blocks of P over the ranks.

    Examples:
        >>> model = torch.nn.Linear(3, 1)
        >>> opt = ekf.KalmanOptimizer(model, decoupling="node", form="square_root")
        >>> for x in torch.randn(100, 1, 3):
        ...     loss = opt.update(x, x.sum(1, keepdim=True))
        >>> bool(loss < 1e-2)
        True
    """

    _kind = "KalmanOptimizer"  # in checkpoints: a user's subclass loads those of its base
    _default_p0 = 0.1
    _halving = _recurrent = False
    _step_supports_amp_scaling = True  # so that GradScaler calls `step`, which refuses it

    def __init__(
        self,
        params: Params,
        *,
        model: nn.Module | None = None,
        p0: Prior | None = None,
        r: float | RSchedule | None = None,
        q: float | QSchedule | None = None,
        lr: float | Tensor = 1.0,
        forgetting: float = 1.0,
        form: str = "covariance",
        cost: str = "squared",
        weight_limit: float | None = None,
        weight_decay: float = 0.0,
        noise_bound: float | None = None,
        decoupling: str | int = "global",
        rank: int | None = None,
        shuffle: bool = False,
        dtype: torch.dtype | None = None,
        backend: str = "auto",
        compile: bool = False,
        max_memory: float | None = None,
        distributed: bool | None = None,
        shard: bool = False,
    ) -> None:
        settings = Settings(
            decoupling, rank, form, cost, forgetting, weight_limit, noise_bound, shuffle,
            dtype, backend, compile, max_memory, distributed, shard, self._halving, p0 is None,
            weight_decay, recurrent=self._recurrent,
        )  # fmt: skip
        if isinstance(params, nn.Module):
            model, params = params if model is None else model, params.parameters()
        if model is not None and not isinstance(model, nn.Module):
            raise TypeError(f"model must be a torch.nn.Module, got {type(model).__name__}.")
        labels = settings.cost not in costs.SQUARED and not self._recurrent
        defaults = {
            "lr": lr if _checks.number("lr", lr) and isinstance(lr, Tensor) else float(lr),
            "weight_decay": settings.weight_decay,  # where tools look for it
            "p0": self._default_p0 / (2 if labels else 1) if p0 is None else p0,
            "q": self._as_q(self._default_q(settings) if q is None else q),
        }
        self._weight_limit, self._q_is_default = settings.weight_limit, q is None
        self._r_is_default = r is None
        super().__init__(params, defaults)
        del self._weight_limit
        inherited = all(group["p0"] is defaults["p0"] for group in self.param_groups)
        settings.open_prior = p0 is None and inherited and settings.cost == "squared"
        settings.watch_units &= inherited  # a group's own p0 is for the units that it has
        self._settle_priors(self.param_groups, model)
        if any("q_per_p0" in group for group in self.param_groups) and not self._recurrent:
            self._replace_default_q(ErrorScaledQ())  # its units are those of the default p0
        if not isinstance(p0, str):  # tensors cannot serve a later group
            self.defaults["p0"] = (
                None if priors.is_by_weight(p0) else _checks.number("p0", defaults["p0"])
            )
        parameters = [p for group in self.param_groups for p in group["params"]]
        wrapper = wrapper_of(parameters) if model is None else wrapper_in(model)
        if wrapper is not None and wrapper.target_scale is not None:
            settings.watch_units = False
            settings.target_variance = wrapper.target_scale.detach().cpu().double().square()
        own_p0 = max(priors.largest(group["p0"]) for group in self.param_groups)
        boldness = 0.0 if p0 is None or r is None else own_p0 / getattr(as_r(r), "value", 1.0)
        # If this were empty, torch.distributed.checkpoint would take a step to fill it.
        self.state[parameters[0]] = {}
        self._advice = Advice(
            StartingRate(float(lr), boldness),
            RawInputs(model is None or p0 is not None),
            AddedTerms(),
        )
        with torch.inference_mode(False):
            self._core = Core(
                self.param_groups, model, default_r(settings) if r is None else as_r(r), settings
            )

    def _settle_priors(self, groups: list[dict[str, Any]], model: nn.Module | None) -> None:
        """Turn each group's `p0`, its own or the optimizer's, into a number or tensors."""
        names = {} if model is None else {id(p): name for name, p in model.named_parameters()}
        p0 = self.defaults["p0"]
        heirs = [group for group in groups if group["p0"] is p0]
        if heirs and p0 is None:
            raise ValueError("p0 was given as tensors, so a new group needs a p0 of its own.")
        for group in groups:
            if group["p0"] is not p0:
                priors.share_out(group["p0"], [group], names)
        if heirs:
            priors.share_out(p0, heirs, names)
        for group in groups:
            if (
                isinstance(group["p0"], list)
                and self._q_is_default
                and group["q"] is self.defaults["q"]
            ):
                group["q_per_p0"] = 1 / self._default_p0

    def _default_q(self, settings: Settings) -> QSchedule:
        return default_q(settings)

    def _replace_default_q(self, q: float | QSchedule) -> None:
        old = self.defaults["q"]
        for owner in (*self.param_groups, self.defaults):
            owner["q"] = q if owner["q"] is old else owner["q"]

    def _as_q(self, q: float | QSchedule) -> float | QSchedule:
        return as_q(q)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Train more parameters, also in mid-training. P keeps what it knows of the others."""
        super().add_param_group(dict(param_group) if isinstance(param_group, dict) else param_group)
        group, core = self.param_groups[-1], getattr(self, "_core", None)
        try:
            if "lr" not in param_group and core is not None:
                group["lr"] = self.param_groups[0]["lr"]  # a scheduler may have moved it
            if "weight_decay" not in param_group:
                group["weight_decay"] = self.param_groups[0]["weight_decay"]
            common_decay(self.param_groups)
            check_group(group, self._weight_limit if core is None else core.settings.weight_limit)
            group["q"] = self._as_q(group["q"]) if "q" in param_group else group["q"]
            common_lr(self.param_groups)
            if core is not None:
                self._settle_priors([group], core.model)
                core.sync(self.param_groups)
                core.settings.open_prior &= "p0" not in param_group
        except BaseException:
            self.param_groups.pop()
            if core is not None:
                names = core.binding.names.items()
                core.binding.names = {s: n for s, n in names if s[0] < len(self.param_groups)}
            raise

    def observe(
        self, prediction: Tensor, target: Any, *, jacobian: Any = None, weight: Any = None
    ) -> Tensor:
        """Record a measurement for the next `step`: one row for each element of `prediction`.

        Several calls stack. It costs one backward pass a row, batched.

        Args:
            prediction: The model's output, of any shape. Its last dimension holds the outputs.
            target: Of the same shape, or class labels under `cost="cross_entropy"`.
            jacobian: In place of the live graph: a `(rows, weights)` matrix, or the dict that
                `torch.func.jacrev` returns.
            weight: Scales each row's squared error; 0 masks it, even if its target is NaN. It has
                the shape of the prediction, or of its leading dimensions.

        Returns:
            The mean squared error (or the mean of the chosen cost), differentiable.

        Examples:
            >>> model, x, y = torch.nn.Linear(3, 1), torch.randn(8, 3), torch.randn(8, 1)
            >>> opt = ekf.GEKF(model.parameters())
            >>> loss = opt.observe(model(x), y)
            >>> opt.step()
        """
        refusals.check_context(self)
        core = self._synced()
        rows, loss = observed.observed(
            core, self.param_groups, prediction, target, jacobian, weight
        )
        core.engine.backend = "numba" if core.settings.backend == "numba" else "torch"
        if not core.pending and jacobian is None:
            state = core.filter.state
            clock = state.counts()[CLOCK] if state.ledger.is_cpu else None
            self._advice.terms.begin(clock, core.layout.parameters)
        self._advice.terms.watch(loss, prediction)
        core.pending.append(rows)
        return loss

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Run `closure` once, then take one filter step on all that was observed.

        Under `cost="scalar"`, a closure that returns a non-negative loss and leaves its `.grad`
        needs no `observe`.

        Returns:
            What the closure returned.
        """
        refusals.check_context(self)
        core, loss, module = self._core, None, refusals.lightning_module_of(closure)
        if module is not None:
            refusals.check_lightning(module, core)
        job, core.job = core.job, None
        if closure is not None:
            before = list(core.pending)
            try:
                core.in_closure = True
                with torch.enable_grad():
                    loss = closure()
                core.in_closure = False
            except BaseException:
                core.pending, core.in_closure = before, False
                raise
        if job is not None:
            core.sync_for_update(self.param_groups)
            job()
            return loss
        self._synced().settle_stats()
        self._advise()
        if core.pending:
            core.step(self.param_groups)
        elif core.settings.cost == "scalar" and loss is not None:
            core.step(self.param_groups, observed.from_gradients(core, loss))
        elif not (loss is None and module is not None and module.automatic_optimization):
            # In Lightning, a training_step that returns None asks to skip its batch.
            raise RuntimeError(refusals.NOTHING_OBSERVED)
        return loss

    def update(self, inputs: Any, target: Any, *, weight: Any = None) -> Tensor:
        """Forward pass, Jacobian and filter step in one call. This is the fast way.

        Args:
            inputs: A batch, samples first. A tuple is passed as the model's arguments and a
                dict as its keywords, or whole if `forward` takes one dict.
            target: As for `observe`.
            weight: As for `observe`.

        Returns:
            The loss before the step.
        """
        if type(inputs) is not Tensor:
            inputs = as_arguments(self._core.model, inputs)
        self._advise(inputs)
        return self._as_step(self._core.update, self.param_groups, inputs, target, weight)

    def _advise(self, inputs: Any = None) -> None:
        """Before a step changes anything: follow an edited `weight_decay`, and give any warning."""
        advice, core = self._advice, self._core
        for group in self.param_groups:
            if group["weight_decay"] != core.settings.weight_decay:
                core.settings.weight_decay = common_decay(self.param_groups)
        if core.pending:
            advice.terms.judge()
        if not advice.rate.done:
            advice.rate.check(self.param_groups[0], core.filter.state.counts()[CLOCK])
        if not advice.inputs.done and inputs is not None and core.model is not None:
            advice.inputs.sample(core.model, inputs)

    def _is_watched(self) -> bool:
        """Whether anything expects to see each call of `step`."""
        own = self.__dict__
        return bool(
            "step" in own  # an LR scheduler
            or "_core" not in own  # Lightning's proxy
            or type(self).__name__ != self._kind  # a subclass may override it
            or self._optimizer_step_pre_hooks
            or self._optimizer_step_post_hooks
            or torch_optimizer._global_optimizer_pre_hooks
            or torch_optimizer._global_optimizer_post_hooks
        )

    def _as_step(self, work: Callable[..., Tensor], *arguments: Any) -> Tensor:
        """Do `work` through `step` if anything is watching that; else spare its overhead."""
        core = self._core
        if core.in_closure:
            raise RuntimeError(
                "update() takes its own step, so it cannot run inside step(closure). Call "
                "observe() there; in Lightning, or set automatic_optimization = False."
            )
        if not self._is_watched():
            refusals.check_context(self)
            core.sync_for_update(self.param_groups)
            return work(*arguments)
        refusals.check_context(self)
        losses: list[Tensor] = []
        try:
            core.job = lambda: losses.append(work(*arguments))
            self.step()
        finally:
            core.job = None
        return losses[0]

    def predict(self, inputs: Any) -> tuple[Tensor, Tensor]:
        r"""The model's output and its variance, $\operatorname{diag}(H P H^\top) + R$.

        Both have the shape of the output. The model runs in evaluation mode. R is the schedule's
        latest value, and is left out under the classification costs. Under `cost="scalar"` it is
        that of a whole batch's summed error, so the variance is too large. A call costs a Jacobian
        and its product with P.

        Examples:
            >>> opt = ekf.GEKF(torch.nn.Linear(3, 1))
            >>> mean, variance = opt.predict(torch.randn(5, 3))
            >>> variance.shape
            torch.Size([5, 1])
        """
        with torch.inference_mode(False), torch.no_grad():
            core = self._synced()
            with evaluating(core.engine.model, derivatives=True):
                noise = core.noise(self.param_groups)
                return predict.of_batch(core.engine, noise, as_arguments(core.model, inputs))

    def covariance(self) -> Tensor:
        """A copy of P as an `(n, n)` matrix, in the order of `parameters_to_vector`."""
        return self._synced().filter.state.covariance.dense()

    def set_horizon(self, steps: int | None, *, done: int = 0) -> None:
        """Plan the next `steps` filter steps, as `fit` does, so that the default Q anneals.

        Schedules see the plan as `step.progress`. `None` ends it. For a run that is resumed,
        `done` is how many of the steps have been taken already.
        """
        done = _checks.integer("done", done, least=0)
        self._core.filter.state.plan(
            None if steps is None else _checks.integer("steps", steps), done
        )

    def explain(self) -> str:
        """A few lines on which engine runs, and why not the faster one.

        A model is traced by the first `update` or `predict`, so ask after that.

        Examples:
            >>> opt = ekf.GEKF(torch.nn.Sequential(torch.nn.Linear(2, 1), torch.nn.Softsign()))
            >>> loss = opt.update(torch.randn(4, 2), torch.randn(4, 1))
            >>> print(opt.explain())
            The CPU engine runs: the model is on a tape, for update, predict and fit.
            The filter step runs whole in compiled code.
        """
        core = self._synced()
        return "\n".join(core.engine.explain(core.noise(self.param_groups)))

    @property
    def stats(self) -> Stats:
        """Figures about the last step: see [`Stats`][torch_ekf.Stats]."""
        return self._core.stats()

    @property
    def backend(self) -> str:
        """`"numba"` if a tape gave the last Jacobian (or will be tried first), or `"torch"`."""
        return self._synced().engine.backend

    def _synced(self) -> Core:
        self._core.sync(self.param_groups)
        return self._core

    def state_dict(self) -> dict[str, Any]:
        """A copy of the filter's whole state. It loads with `weights_only=True`."""
        return checkpoint.save(self)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume bit for bit. A checkpoint that does not fit is refused, and changes nothing."""
        with torch.inference_mode(False):
            checkpoint.load(self, state_dict)

    def __getstate__(self) -> dict[str, Any]:
        names = "_core", "_advice", "_q_is_default", "_r_is_default"
        own = {name: getattr(self, name) for name in names}
        return {**super().__getstate__(), **own}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.defaults.pop("differentiable", None)
