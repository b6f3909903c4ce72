from importlib import import_module
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import lightning_examples
from tests.lightning import parts

pytestmark = [parts.quiet, pytest.mark.filterwarnings("ignore::torch_ekf.DivergenceWarning")]

WORKS = {
    "swap_adam": lambda r: r["GEKF"] < 0.5 * r["Adam"],
    "multistream_rmlp": lambda r: r["best_fit"] > 90 and r["events"] == 0,
    "sunspots": lambda r: r["rmse"] < 0.85 * r["naive"] and r["coverage"] > 0.8,
    "online_adaptation": lambda r: r["adapted"] < 0.4 * r["frozen"],
    "sequence_classification": lambda r: r["accuracy"] > 0.6,
    "controller": lambda r: r["controlled"] < 0.7 * r["open_loop"],
    "divergence_recovery": lambda r: r["events"] and r["rollback"] < 0.4 * r["warn"],
}


def test_every_recipe_is_listed():
    folder = Path(lightning_examples.__file__).parent
    assert {path.stem for path in folder.glob("[!_]*.py")} == set(WORKS)


@pytest.mark.parametrize("accelerator", parts.ACCELERATORS)
@pytest.mark.parametrize("name", WORKS)
def test_a_recipe_works_and_ends_in_a_figure_and_a_plot(name, accelerator, tmp_path, capsys):
    plot = tmp_path / "plot.png"
    result = import_module(f"lightning_examples.{name}").main(
        ["--quick", "--accelerator", accelerator, "--devices", "1", "--plot", str(plot)]
    )
    assert WORKS[name](result), result
    assert any(character.isdigit() for character in capsys.readouterr().out.splitlines()[-1])
    assert plt.imread(plot).std() > 0.05
