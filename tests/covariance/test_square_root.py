"""What the square-root form keeps where rounding defeats the plain one."""

import numpy as np
import pytest
import torch

import torch_ekf as ekf
from benchmarks import nist
from tests.oracles.harness import backends, mlp, weights

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def ill_conditioned_run(**options):
    """Float32, a vast p0 and a small r. Returns the optimizer, the error and P's worst spectrum."""
    torch.manual_seed(0)
    model = mlp(6, 1).float()
    opt = ekf.KalmanOptimizer(model, p0=1e6, r=1e-4, dtype=torch.float32, **options)
    least = np.inf
    for x in torch.randn(60, 1, 6):
        opt.update(x, x.sum(1, keepdim=True))
        least = min(least, torch.linalg.eigvalsh(opt.covariance().double())[0].item())
    return opt, abs(weights(model) - [1, 1, 1, 1, 1, 1, 0]).max(), least


@backends
@pytest.mark.parametrize("q", [0.0, 1e-9])
def test_it_stays_definite_in_float32_where_the_plain_form_does_not(q, backend):
    opt, error, least = ill_conditioned_run(form="square_root", q=q, backend=backend)
    assert least > 0
    assert error < 1e-4
    assert opt.stats.repaired == 0
    opt, _, least = ill_conditioned_run(q=q, backend=backend)
    assert least < 0 or opt.stats.repaired > 0


def test_its_blocks_stay_definite_too():
    opt, _, least = ill_conditioned_run(form="square_root", decoupling=4, q=0.0)
    assert least > 0
    assert opt.stats.repaired == 0


@pytest.mark.parametrize("batch", [1, 21])
def test_it_fits_a_quintic_in_raw_powers(batch):
    x = torch.arange(21.0).double()[:, None] ** torch.arange(1, 6)
    y, exact = 1 + x.sum(1, keepdim=True), torch.ones(6).double()
    # A sixth difference is orthogonal to every quintic, so this noise leaves the answer alone.
    y[:7, 0] += torch.tensor([1, -6, 15, -20, 15, -6, 1])
    assert nist.correct_digits(nist.solve(x, y, "square_root", batch, p0=1e30), exact) > 8


def test_the_nist_command_counts_digits(tmp_path, capsys):
    folder, rng = tmp_path / "nist", np.random.default_rng(0)
    folder.mkdir()
    lines = ["dataset,parameter,start1,start2,certified,certified_sd"]
    for name, columns in (("Norris", ["x"]), ("Longley", [f"x{i}" for i in range(1, 7)])):
        table = rng.normal(size=(12, 1 + len(columns)))
        header = ",".join(["y", *columns])
        np.savetxt(folder / f"{name}.csv", table, delimiter=",", header=header, comments="")
        exact = np.linalg.lstsq(np.c_[np.ones(12), table[:, 1:]], table[:, 0], rcond=None)[0]
        lines += [f"{name},B,,,{b * (1 + 1e-7):.17g},1" for b in exact]  # right to seven digits
    (folder / "certified_parameters.csv").write_text("\n".join(lines))
    (folder / "certified_rss.csv").write_text("dataset,rss\nNorris,1\nLongley,1")
    nist.main(["--data", str(tmp_path)])
    rows = capsys.readouterr().out.splitlines()[-4:]
    assert [row.split("|")[3].strip() for row in rows] == ["7.0"] * 4
