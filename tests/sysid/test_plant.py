"""What a user does with a plant."""

import copy
from pathlib import Path

import control
import numpy as np
import onnxruntime
import pandas as pd
import pytest
import torch

import torch_ekf as ekf
from torch_ekf.sysid.plots import correlation

NOISE = np.array([0.02e-6, 0.02 * 50])
SAVED = Path(__file__).with_name("format1-plant.pt")
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture(scope="module")
def new(rig):
    return rig(2000, 2)


def test_it_beats_the_linear_model_on_new_data_as_its_report_says(plant, new):
    error = (plant.simulate(new, new[:50]) - new[["a", "b"]])[50:].pow(2).mean() ** 0.5
    report = plant.report
    assert (error < 3 * NOISE).all()
    np.testing.assert_allclose(error, report.error, rtol=0.6)
    assert (3 * np.array(report.error) < report.linear_error).all()
    np.testing.assert_allclose(report.mean_error, new[["a", "b"]].std(), rtol=0.2)
    assert plant.delays[0] == 0 < plant.delays[1] <= 9
    for part in "Linear model", f"{report.error[1]:#.4g}", "'w' has a dead time", "have gaps":
        assert part in str(plant)


def test_the_result_comes_as_the_inputs_did(plant, new):
    frame = plant.simulate(new[["b", "w", "u"]][10:90])
    assert (list(frame), frame.index[0]) == (["a", "b"], 10)
    u = new[["u", "w"]][10:90].to_numpy()
    np.testing.assert_array_equal(plant.simulate(u), frame.to_numpy(), strict=True)
    tensor = plant.simulate(torch.tensor(u, dtype=torch.float32))
    torch.testing.assert_close(tensor, torch.tensor(frame.to_numpy()).float())


def test_forward_is_the_free_run_in_any_pieces(plant, new):
    u = torch.tensor(new[["u", "w"]].to_numpy()[:80]).reshape(2, 40, 2)
    first, state = plant(u[:, :3])
    y = torch.cat([first, plant(u[:, 3:], state)[0]], 1)
    assert state.shape == (2, plant.states)
    torch.testing.assert_close(y[1], plant.simulate(u[1]), rtol=1e-9, atol=0)
    assert plant(u.float())[0].dtype == torch.float32


def test_its_onnx_file_steps_to_the_result_of_simulate(plant, new, tmp_path):
    ekf.export(plant, tmp_path / "plant.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "plant.onnx")
    u, state, outputs = new[["u", "w"]].to_numpy()[:1000], np.zeros((1, plant.states)), []
    for sample in u:
        y, state = session.run(None, {"input": sample[None], "state": state})
        outputs.append(y[0])
    np.testing.assert_allclose((outputs - plant.simulate(u)) / NOISE, 0, atol=1e-6)


def test_it_can_be_exported_and_trained_on(plant, new):
    u = torch.tensor(new[["u", "w"]].to_numpy()[:30])
    step = u[None, :1], torch.randn(1, plant.states, dtype=torch.float64)
    torch.testing.assert_close(torch.export.export(plant, step).module()(*step), plant(*step))
    twin, wanted = copy.deepcopy(plant), plant.simulate(u)[:, 1] + 5
    (twin(u[None])[0][0, :, 1] - wanted).square().mean().backward()
    torch.optim.SGD(twin.parameters(), 1e-6).step()
    assert (twin.simulate(u)[:, 1] - wanted).square().mean() < 24.9


def test_the_filter_adapts_it_to_a_changed_plant_in_its_own_units(plant, new):
    twin, u, y = (
        copy.deepcopy(plant),
        new[["u", "w"]].to_numpy(),
        new[["a", "b"]].to_numpy() + 10 * NOISE,
    )
    ekf.fit(ekf.MultistreamEKF(twin), u, y, steps=500, progress=False)
    assert (np.mean((twin.simulate(u, y[:50]) - y)[50:] ** 2, 0) ** 0.5 < 3 * NOISE).all()


@pytest.mark.parametrize("share", [0.5, 0.95])
def test_the_band_holds_about_its_share(plant, new, share):
    _, low, high = plant.simulate(new, new[:50], band=share)
    inside = ((low < new[["a", "b"]]) & (new[["a", "b"]] < high))[50:].mean()
    assert (abs(inside - share) < 0.5 * (1 - share) + 0.025).all()


def test_it_warns_of_inputs_far_outside_the_training_range(plant, new):
    with pytest.warns(RuntimeWarning, match="input 'u' spans .* units"):
        plant.simulate(new.assign(u=new.u / 1000))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda p, d: p.simulate(d[["u"]]), "no column 'w'"),
        (lambda p, d: p.simulate(d.to_numpy()), r"must be \(time, 2\)"),
        (lambda p, d: p.simulate(d[:5], d[:9]), "first_targets has 9 rows"),
        (lambda p, d: p.simulate(d.assign(u=np.nan)), "no numbers"),
        (lambda p, d: p.simulate(d, band=95), "at most 1"),
        (lambda p, d: p.simulate(None, steps=5), "has the inputs"),
        (lambda p, d: p.plot(d, d[:9]), "as many of each"),
        (lambda p, d: p.linearize(state=[0.0]), "state must be"),
    ],
)
def test_bad_arguments_are_refused(plant, new, call, cause):
    with pytest.raises(ValueError, match=cause):
        call(plant, new)


def test_the_plot_shows_the_residual_and_its_correlation(plant, new, tmp_path):
    figure = plant.plot(new[:300], new[:300], tmp_path / "plant.png")
    assert (tmp_path / "plant.png").read_bytes().startswith(b"\x89PNG")
    residual = (new.b[:300] - plant.simulate(new[:300], new[:50]).b)[50:]
    np.testing.assert_allclose(figure.axes[4].lines[0].get_ydata(), residual)
    assert [line.get_label() for line in figure.axes[5].lines] == ["u", "w"]
    w = new.w.to_numpy()
    assert correlation(np.roll(w, 3), w, 5).argmax() == 5 + 3


def test_linearize_agrees_with_python_control(plant):
    point = np.array([5.03e4, 0.2])

    @torch.no_grad()
    def step(x, u):
        return [
            part.flatten().numpy()
            for part in plant(torch.tensor(u)[None, None], torch.tensor(x)[None])
        ]

    system = control.nlsys(
        lambda t, x, u, _: step(x, u)[1],
        lambda t, x, u, _: step(x, u)[0],
        states=plant.states,
        inputs=2,
        outputs=2,
        dt=1,
    )
    rest = plant(torch.tensor(point).expand(1, 1000, 2))[1][0].detach().numpy()
    theirs = control.linearize(system, rest, point, eps=1e-7)
    for ours in plant.linearize(point), plant.linearize(pd.Series({"w": 0.2, "u": 5.03e4}), rest):
        for name, matrix in ours._asdict().items():
            expected = getattr(theirs, name)
            size = (
                np.abs(np.hstack([theirs.C, theirs.D])).max(1, keepdims=True) if name in "CD" else 1
            )
            np.testing.assert_allclose(matrix / size, expected / size, atol=1e-4)
    gain = control.dcgain(control.ss(*plant.linearize(point), 1))
    assert gain[1, 0] == pytest.approx(50 * 1.5e-3 / np.cosh(0.45) ** 2 / 0.3, rel=0.1)


def test_a_saved_plant_is_the_same_plant(plant, new, tmp_path):
    plant.save(tmp_path / "plant.pt")
    saved = torch.load(tmp_path / "plant.pt", weights_only=True)
    loaded = ekf.Plant.load(tmp_path / "plant.pt")
    assert str(loaded) == str(plant)
    np.testing.assert_array_equal(*(p.simulate(new, new[:50], band=0.9) for p in (loaded, plant)))
    torch.save(saved | {"format_version": 99}, tmp_path / "later.pt")
    torch.save(plant.state_dict(), tmp_path / "weights.pt")
    (tmp_path / "cut.pt").write_bytes((tmp_path / "plant.pt").read_bytes()[:500])
    for name, cause in ("later", "Upgrade"), ("weights", "not a saved Plant"), ("cut", "damaged"):
        with pytest.raises(ValueError, match=cause):
            ekf.Plant.load(tmp_path / f"{name}.pt")


def test_a_file_of_format_1_still_loads(new):
    """The file is never rewritten: it stands for those that users have."""
    run = ekf.Plant.load(SAVED).simulate(new, new[:50])
    assert ((run - new[["a", "b"]])[50:].pow(2).mean() ** 0.5 < 3 * NOISE).all()
