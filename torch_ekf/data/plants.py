"""Simulated plants: those of the papers, and one for each kind of trouble that real plants give.

Every function starts its plant at rest and returns `(inputs, targets)`: CPU tensors shaped
`(steps, features)`. The papers' plants return the papers' training patterns, whose inputs hold
past outputs. The others return a record for a recurrent network, with only the drive as input.

All are simulated in float64, at a cost linear in `steps`, and take the same keywords:

- `noise`: the size of the noise on the targets. It never reaches the inputs or the dynamics, so
  the same seed with `noise=0` gives the clean record.
- `generator`: a CPU generator; by default torch's global one.
- `dtype`: of the results; by default torch's default.
"""

import math

import torch
from torch import Generator, Tensor

from ..nn._sequences import check_sizes


def wang_huang_plant(
    steps: int = 1000,
    *,
    outliers: float = 0.0,
    outlier_size: float = 100.0,
    noise: float = 0.0,
    generator: Generator | None = None,
    dtype: torch.dtype | None = None,
) -> tuple[Tensor, Tensor]:
    r"""The benchmark of Wang & Huang (eq. 51), with their input.

    $$y_{k+1} = \frac{y_k y_{k-1} y_{k-2} u_{k-1} (y_{k-2} - 1) + u_k}{1 + y_{k-1}^2 + y_{k-2}^2}$$

    The input spends 250 steps each at $\sin(\pi k/25)$, $1$, $-1$ and
    $0.3 \sin(\pi k/25) + 0.1 \sin(\pi k/32) + 0.6 \sin(\pi k/10)$, and then repeats.

    Inputs are $[y_k, y_{k-1}, y_{k-2}, u_k, u_{k-1}]$, and the target is $y_{k+1}$, plus Gaussian
    noise of deviation `noise`. With probability `outliers`, a target is also moved up or down by
    `outlier_size`.

    Examples:
        >>> from torch_ekf.data import wang_huang_plant
        >>> x, y = wang_huang_plant(outliers=0.01)
        >>> x.shape, y.shape
        (torch.Size([1000, 5]), torch.Size([1000, 1]))
    """
    _check(steps, noise, dtype)
    if not 0 <= outliers <= 1:
        raise ValueError(f"outliers is a probability: give 0.01 for 1%, not {outliers!r}.")
    rows, y0, y1, y2, last_u = [], 0.0, 0.0, 0.0, 0.0
    for k in range(steps):
        angle = math.pi * (k % 1000)
        mixture = 0.3 * math.sin(angle / 25) + 0.1 * math.sin(angle / 32)
        u = (math.sin(angle / 25), 1.0, -1.0, mixture + 0.6 * math.sin(angle / 10))[k // 250 % 4]
        y = (y0 * y1 * y2 * last_u * (y2 - 1) + u) / (1 + y1**2 + y2**2)
        rows.append([y0, y1, y2, u, last_u, y])
        y0, y1, y2, last_u = y, y0, y1, u
    table = torch.tensor(rows, dtype=torch.float64)
    if outliers:
        chance, sign = _uniform((2, steps), generator)
        table[:, -1] += outlier_size * sign.sign() * (chance.abs() <= outliers)
    return _record(table, 1, noise, generator, dtype)


def rubio_yu_plant(
    steps: int = 1000,
    *,
    sample_time: float = 0.01,
    noise: float = 0.0,
    generator: Generator | None = None,
    dtype: torch.dtype | None = None,
) -> tuple[Tensor, Tensor]:
    r"""The plant of Rubio & Yu (section IV), with their input.

    $$x_{1,k+1} = \frac{x_{1,k} x_{2,k} x_{3,k}}{1 + x_{1,k}^2 + x_{2,k}^2 + x_{3,k}^2} + 2 u_k,
    \quad x_{2,k+1} = x_{1,k}, \quad x_{3,k+1} = x_{2,k}, \quad x_{4,k} = u_k$$

    The input is $0.3 \sin 3\pi t + 0.1 \sin 4\pi t + 0.6 \sin \pi t$ at $t = k$ `sample_time`.

    Inputs are $[x_k, u_k]$, as a series-parallel `AffineStateSpace` takes them, and the targets
    are $x_{k+1}$. A dead zone needs bounded noise, so here it is uniform within ±`noise`.

    Examples:
        >>> from torch_ekf.data import rubio_yu_plant
        >>> x, y = rubio_yu_plant(noise=0.1)
        >>> x.shape, y.shape
        (torch.Size([1000, 5]), torch.Size([1000, 4]))
    """
    _check(steps, noise, dtype)
    if not 0 < sample_time < math.inf:
        raise ValueError(f"sample_time must be positive and finite, got {sample_time!r}.")
    angle = math.pi * sample_time * torch.arange(steps + 1, dtype=torch.float64)
    drive = 0.3 * (3 * angle).sin() + 0.1 * (4 * angle).sin() + 0.6 * angle.sin()
    rows, x1, x2, x3 = [], 0.0, 0.0, 0.0
    for u in drive.tolist():
        rows.append([x1, x2, x3, u])
        x1, x2, x3 = x1 * x2 * x3 / (1 + x1**2 + x2**2 + x3**2) + 2 * u, x1, x2
    states = torch.tensor(rows, dtype=torch.float64)
    measured = states[1:] + noise * _uniform((steps, 4), generator) if noise else states[1:]
    return _record(torch.cat([states[:-1], drive[:-1, None], measured], 1), 4, 0, None, dtype)


def fuzzy_plant(
    steps: int = 3200,
    *,
    example: int = 1,
    noise: float = 0.0,
    generator: Generator | None = None,
    dtype: torch.dtype | None = None,
) -> tuple[Tensor, Tensor]:
    r"""The two examples of Rubio, Lughofer, Angelov et al. (eq. 32 and 33).

    Example 1 has $u_k = \sin(2\pi k/25)$ and

    $$y_{k+1} = \frac{y_k y_{k-1} (y_k - 0.5)}{1 + y_k^2 + y_{k-1}^2} + u_k$$

    Example 2 has $u_k = \sin(2\pi k/200)$ and

    $$y_{k+1} = 0.3 y_k + 0.6 y_{k-1} + 0.6 \sin \pi u_k + 0.3 \sin 3\pi u_k + 0.1 \sin 5\pi u_k$$

    Inputs are $[y_k, y_{k-1}, u_k]$, and the target is $y_{k+1}$, plus Gaussian noise of deviation
    `noise`. The paper trains on 3,000 rows and tests on the last 200.

    Examples:
        >>> from torch_ekf.data import fuzzy_plant
        >>> x, y = fuzzy_plant(example=2)
        >>> x.shape, y.shape
        (torch.Size([3200, 3]), torch.Size([3200, 1]))
    """
    _check(steps, noise, dtype)
    if example not in (1, 2):
        raise ValueError(f"The paper has two examples: example must be 1 or 2, got {example!r}.")
    rows, y0, y1 = [], 0.0, 0.0
    for k in range(steps):
        u = math.sin(2 * math.pi * k / (25 if example == 1 else 200))
        if example == 1:
            y = y0 * y1 * (y0 - 0.5) / (1 + y0**2 + y1**2) + u
        else:
            angle = math.pi * u
            ripple = 0.3 * math.sin(3 * angle) + 0.1 * math.sin(5 * angle)
            y = 0.3 * y0 + 0.6 * y1 + 0.6 * math.sin(angle) + ripple
        rows.append([y0, y1, u, y])
        y0, y1 = y, y0
    return _record(rows, 1, noise, generator, dtype)


def nonlinear_plant(
    steps: int = 4000,
    *,
    noise: float = 0.0,
    generator: Generator | None = None,
    dtype: torch.dtype | None = None,
) -> tuple[Tensor, Tensor]:
    r"""A well-damped second-order plant with a stiffening spring and a saturating drive.

    $$y_k = 1.3 y_{k-1} - 0.6 y_{k-2} - \frac{0.2 y_{k-1}^3}{1 + y_{k-1}^2} + 0.5 \tanh(2 u_k)$$

    The input is low-pass Gaussian noise, and `noise` is the deviation of the targets' own.

    Examples:
        >>> from torch_ekf.data import nonlinear_plant
        >>> u, y = nonlinear_plant(500, noise=0.01)
        >>> u.shape, y.shape
        (torch.Size([500, 1]), torch.Size([500, 1]))
    """
    _check(steps, noise, dtype)
    rows, y, last = [], 0.0, 0.0
    for u in _low_pass_noise(steps, 0.7, generator):
        y, last = 1.3 * y - 0.6 * last - 0.2 * y**3 / (1 + y**2) + 0.5 * math.tanh(2 * u), y
        rows.append([u, y])
    return _record(rows, 1, noise, generator, dtype)


def switching_plant(
    steps: int = 4000,
    *,
    regimes: int = 4,
    noise: float = 0.0,
    generator: Generator | None = None,
    dtype: torch.dtype | None = None,
) -> tuple[Tensor, Tensor]:
    r"""A plant that stays long in each of its regimes, to show the recency effect.

    $$y_k = (0.5 + 0.3 s_k) y_{k-1} + 0.5 \sin(u_k + 2 s_k)$$

    The setting $s$ climbs from -1 to 1 in `regimes` equal stretches, and $u$ is low-pass Gaussian
    noise. The inputs are $[u_k, s_k]$, so one network can fit every regime, but a single pass in
    order favours the last (Puskorius & Feldkamp, section 2.5). `noise` is a Gaussian deviation.

    Examples:
        >>> from torch_ekf.data import switching_plant
        >>> u, y = switching_plant(6, regimes=3)
        >>> u[:, 1], y.shape
        (tensor([-1., -1.,  0.,  0.,  1.,  1.]), torch.Size([6, 1]))
    """
    _check(steps, noise, dtype)
    check_sizes(2, regimes=regimes)
    check_sizes(regimes, steps=steps)
    rows, y = [], 0.0
    for k, u in enumerate(_low_pass_noise(steps, 0.7, generator)):
        s = 2 * (k * regimes // steps) / (regimes - 1) - 1
        y = (0.5 + 0.3 * s) * y + 0.5 * math.sin(u + 2 * s)
        rows.append([u, s, y])
    return _record(rows, 1, noise, generator, dtype)


def motor_plant(
    steps: int = 4000,
    *,
    noise: float = 0.0,
    generator: Generator | None = None,
    dtype: torch.dtype | None = None,
) -> tuple[Tensor, Tensor]:
    r"""A mass with friction, sampled fast: force in, position out. It never forgets its state.

    $$v_k = v_{k-1} + 0.01 (u_k - v_{k-1} - 0.3 \tanh 10 v_{k-1}), \qquad
    y_k = y_{k-1} + 0.01 v_k$$

    As on a real rig, the force comes from a servo that follows a random reference, which keeps
    every record in the same range of positions. `noise` is a Gaussian deviation.

    Examples:
        >>> from torch_ekf.data import motor_plant
        >>> force, position = motor_plant(500)
        >>> force.shape, position.shape
        (torch.Size([500, 1]), torch.Size([500, 1]))
    """
    _check(steps, noise, dtype)
    rows, y, v = [], 0.0, 0.0
    for reference in _low_pass_noise(steps, 0.99, generator):
        u = 4 * (reference - y) - 2 * v
        v += 0.01 * (u - v - 0.3 * math.tanh(10 * v))
        y += 0.01 * v
        rows.append([u, y])
    return _record(rows, 1, noise, generator, dtype)


def resonant_plant(
    steps: int = 4000,
    *,
    noise: float = 0.0,
    generator: Generator | None = None,
    dtype: torch.dtype | None = None,
) -> tuple[Tensor, Tensor]:
    r"""A lightly damped oscillator with a softening spring, which rings for hundreds of steps.

    $$y_k = 1.94 y_{k-1} - 0.98 y_{k-2} - 0.05 \tanh y_{k-1} + 0.05 u_k$$

    The input is white Gaussian noise, and `noise` is the deviation of the targets' own.

    Examples:
        >>> from torch_ekf.data import resonant_plant
        >>> u, y = resonant_plant(500)
        >>> u.shape, y.shape
        (torch.Size([500, 1]), torch.Size([500, 1]))
    """
    _check(steps, noise, dtype)
    rows, y, last = [], 0.0, 0.0
    for u in _low_pass_noise(steps, 0.0, generator):
        y, last = 1.94 * y - 0.98 * last - 0.05 * math.tanh(y) + 0.05 * u, y
        rows.append([u, y])
    return _record(rows, 1, noise, generator, dtype)


def delayed_plant(
    steps: int = 4000,
    *,
    delay: int = 8,
    noise: float = 0.0,
    generator: Generator | None = None,
    dtype: torch.dtype | None = None,
) -> tuple[Tensor, Tensor]:
    r"""A first-order lag behind a saturating valve and a dead time of $d$ = `delay` steps.

    $$y_k = 0.8 y_{k-1} + 0.3 \tanh u_{k-d}$$

    The input is low-pass Gaussian noise, and `noise` is the deviation of the targets' own.

    Examples:
        >>> from torch_ekf.data import delayed_plant
        >>> u, y = delayed_plant(5, delay=3)
        >>> y[:, 0] == 0
        tensor([ True,  True,  True, False, False])
    """
    _check(steps, noise, dtype)
    check_sizes(0, delay=delay)
    drive = _low_pass_noise(steps, 0.7, generator)
    rows, y = [], 0.0
    for k, u in enumerate(drive):
        y = 0.8 * y + 0.3 * math.tanh(drive[k - delay] if k >= delay else 0.0)
        rows.append([u, y])
    return _record(rows, 1, noise, generator, dtype)


def coupled_plant(
    steps: int = 4000,
    *,
    noise: float = 0.0,
    generator: Generator | None = None,
    dtype: torch.dtype | None = None,
) -> tuple[Tensor, Tensor]:
    r"""Two inputs and two outputs, one fast and one slow, that drive each other.

    $$a_k = 0.5 a_{k-1} - 0.4 \tanh b_{k-1} + 0.5 u_k, \qquad
    b_k = 0.9 b_{k-1} + 0.2 \tanh(a_{k-1} + w_k)$$

    The inputs $[u_k, w_k]$ are independent low-pass Gaussian noises. The targets are $[a_k, b_k]$,
    plus Gaussian noise of deviation `noise`.

    Examples:
        >>> from torch_ekf.data import coupled_plant
        >>> u, y = coupled_plant(500)
        >>> u.shape, y.shape
        (torch.Size([500, 2]), torch.Size([500, 2]))
    """
    _check(steps, noise, dtype)
    drives = [_low_pass_noise(steps, 0.7, generator) for _ in range(2)]
    rows, a, b = [], 0.0, 0.0
    for u, w in zip(*drives, strict=True):
        a, b = 0.5 * a - 0.4 * math.tanh(b) + 0.5 * u, 0.9 * b + 0.2 * math.tanh(a + w)
        rows.append([u, w, a, b])
    return _record(rows, 2, noise, generator, dtype)


def _check(steps: int, noise: float, dtype: torch.dtype | None) -> None:
    check_sizes(steps=steps)
    if not 0 <= noise < math.inf:
        raise ValueError(f"noise is a size, so it must be finite and at least 0, got {noise!r}.")
    if dtype is not None and not (isinstance(dtype, torch.dtype) and dtype.is_floating_point):
        raise ValueError(f"dtype must be a floating type such as torch.float64, got {dtype!r}.")


def _uniform(shape: tuple[int, ...], generator: Generator | None) -> Tensor:
    return 2 * torch.rand(shape, generator=generator, dtype=torch.float64) - 1


def _low_pass_noise(steps: int, pole: float, generator: Generator | None) -> list[float]:
    """Gaussian noise of unit variance, with correlation `pole` between neighbours."""
    signal = torch.randn(steps, generator=generator, dtype=torch.float64).tolist()
    gain = math.sqrt(1 - pole**2)
    for k in range(1, steps):
        signal[k] = pole * signal[k - 1] + gain * signal[k]
    return signal


def _record(
    rows: Tensor | list[list[float]],
    outputs: int,
    noise: float,
    generator: Generator | None,
    dtype: torch.dtype | None,
) -> tuple[Tensor, Tensor]:
    """Split off the last `outputs` columns as targets, and add their noise."""
    table = torch.as_tensor(rows, dtype=torch.float64)
    inputs, targets = table[:, :-outputs], table[:, -outputs:]
    if noise:
        targets = targets + noise * torch.randn(
            targets.shape, generator=generator, dtype=table.dtype
        )
    dtype = dtype or torch.get_default_dtype()
    return inputs.to(dtype).contiguous(), targets.to(dtype).contiguous()
