import os
import subprocess
import sys
from pathlib import Path

import gpytorch
import pytest
import torch
from gpytorch import constraints, kernels, priors
from helpers import same_state

import gpssm_torch as gpssm

STORED = Path(__file__).parents[1] / "stored"


def test_a_new_process_predicts_the_same_without_lightning_or_matplotlib(trained_kink, tmp_path):
    trained_kink.save(tmp_path / "model.pt")
    assert torch.load(tmp_path / "model.pt", weights_only=True)["version"] == 3
    code = (
        "import sys, gpssm_torch as g; print(g.load('model.pt').forecast([1., 2.], 3, seed=0).mean.tolist());"
        "assert not {'pytorch_lightning', 'matplotlib'} & set(sys.modules)"
    )
    result = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert result.stdout.strip() == str(trained_kink.forecast([1.0, 2.0], 3, seed=0).mean.tolist())


@pytest.mark.parametrize(
    "kernel",
    [
        kernels.MaternKernel(
            0.5, lengthscale_prior=priors.GammaPrior(2.0, 1.0), lengthscale_constraint=constraints.Interval(0.1, 9)
        ),
        kernels.ScaleKernel(
            kernels.RBFKernel(ard_num_dims=2, batch_shape=torch.Size([2])), batch_shape=torch.Size([2])
        ),
        kernels.PeriodicKernel(active_dims=[1]) * kernels.RQKernel() + kernels.LinearKernel(),
        kernels.PolynomialKernel(2),
        kernels.SpectralMixtureKernel(2, ard_num_dims=2),
        kernels.PiecewisePolynomialKernel(q=1),
    ],
)
def test_gpytorch_kernels_and_means_survive(kernel, tmp_path):
    transition = gpssm.Transition(2, num_inducing=5, kernel=kernel, mean=gpytorch.means.LinearMean(2))
    for parameter in transition.gp.covar_module.parameters():
        parameter.data += 0.3
    model = gpssm.GPSSM(transition, gpssm.LinearLikelihood(2, 1))
    model.save(tmp_path / "model.pt")
    loaded, x = gpssm.load(tmp_path / "model.pt"), torch.tensor([[0.3, -1.0]])
    assert same_state(model, loaded) and torch.equal(loaded.transition(x).variance, transition(x).variance)


class OwnKernel(kernels.RBFKernel):
    pass


def test_a_class_of_the_users_is_asked_for_and_never_imported(tmp_path):
    model = gpssm.GPSSM(
        gpssm.Transition(1, kernel=OwnKernel().initialize(lengthscale=0.2)), gpssm.LinearLikelihood(1, 1)
    )
    model.save(tmp_path / "model.pt")
    with pytest.raises(ValueError, match=r"kernel=OwnKernel\("):
        gpssm.load(tmp_path / "model.pt")
    assert same_state(model, gpssm.load(tmp_path / "model.pt", kernel=OwnKernel()))


class Payload:
    def __reduce__(self):
        return os.mkdir, ("ran",)


def flipped(data):
    return (
        data[: len(data) // 2]
        + bytes(byte ^ 0xFF for byte in data[len(data) // 2 :][:300])
        + data[len(data) // 2 + 300 :]
    )


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:2000]), "truncated"),
        (lambda path: path.write_bytes(flipped(path.read_bytes())), "damaged"),
        (lambda path: path.write_text("a,b\n1,2\n"), "not a gpssm-torch model"),
        (lambda path: torch.save({"weight": torch.ones(2)}, path), "not a gpssm-torch model"),
        (lambda path: torch.save(Payload(), path), "not a gpssm-torch model"),
        (lambda path: torch.save(torch.load(path) | {"version": 99}, path), "version 99.*Upgrade"),
        (lambda path: torch.save(torch.load(path) | {"tensors": {}}, path), "damaged"),
        (
            lambda path: torch.save(torch.load(path) | {"kernel": {"library": "kernels", "class": "keops"}}, path),
            "damaged",
        ),
    ],
)
def test_a_bad_file_gets_a_clear_error(trained_kink, tmp_path, monkeypatch, spoil, message):
    monkeypatch.chdir(tmp_path)
    trained_kink.save("model.pt")
    spoil(Path("model.pt"))
    with pytest.raises(ValueError, match=message):
        gpssm.load("model.pt")
    assert os.listdir() == ["model.pt"]


def test_a_failed_save_leaves_the_previous_file(trained_kink, tmp_path, monkeypatch):
    trained_kink.save(tmp_path / "model.pt")

    def disk_full(content, file):
        file.write(b"half")
        raise OSError("no space left")

    monkeypatch.setattr(torch, "save", disk_full)
    with pytest.raises(OSError, match="no space"):
        trained_kink.save(tmp_path / "model.pt")
    assert os.listdir(tmp_path) == ["model.pt"] and same_state(trained_kink, gpssm.load(tmp_path / "model.pt"))


@pytest.mark.parametrize(
    "path",
    sorted(set(STORED.glob("*/*")) - set(STORED.glob("*/expected.pt"))),
    ids=lambda path: f"{path.parent.name} {path.name}",
)
def test_files_of_every_format_open_and_predict_as_they_did(path):
    model, expected = gpssm.load(path), torch.load(path.with_name("expected.pt"))[path.name]
    following = model.transition(
        expected["x"], expected["inputs"] if expected["inputs"] is None else expected["inputs"][:5]
    )
    torch.testing.assert_close((following.mean, following.stddev), expected["transition"], atol=1e-7, rtol=1e-7)
    torch.testing.assert_close(model.estimates(), expected["estimates"])
    torch.testing.assert_close(model.state if model.stream else None, expected["state"])
    model.smoother = gpssm.KalmanSmoother()  # it draws no random numbers
    torch.testing.assert_close(
        model.log_prob(expected["y"], expected["inputs"]), expected["log_prob"], atol=1e-6, rtol=1e-6
    )
    torch.testing.assert_close([member.estimates() for member in model.others], expected.get("members", []))
    if "forecast" in expected and not model.likelihood.counts:
        forecast = model.forecast(expected["y"][:20], 10, expected["inputs"], num_samples=4000, seed=1)
        assert ((forecast.quantile([0.25, 0.5, 0.75]) - expected["forecast"]).abs() < 0.25 * forecast.std).all()


@pytest.mark.parametrize("version", ["v1", "v2", "v3"])
def test_a_checkpoint_of_every_format_resumes(command, version):
    status, output, _ = command(
        "fit", "--config", "kink", "--model.max_steps", 30, "--ckpt_path", STORED / version / "kink.ckpt"
    )
    assert status == 0 and "after 30 steps" in output


@pytest.mark.parametrize("version", ["v2", "v3"])
def test_a_stored_checkpoint_resumes_inside_the_second_order_stage(command, version):
    flags = [
        "--data.system=spring",
        "--data.steps=100",
        "--model.state_dim=2",
        "--model.num_inducing=8",
        "--model.max_steps=30",
    ]
    assert command("fit", "--config", "kink", *flags, "--ckpt_path", STORED / version / "plant.ckpt")[0] == 0
    assert "the loop" in [
        candidate["name"] for candidate in gpssm.load("runs/latest").record["validation"]["candidates"]
    ]


def test_a_plant_of_format_1_is_saved_again_and_trains_on(tmp_path):
    model, (y, _, u) = gpssm.load(STORED / "v1" / "spring.pt"), gpssm.systems.spring(100)
    model.save(tmp_path / "model.pt")
    assert same_state(model, gpssm.load(tmp_path / "model.pt")) and model.delay == (0,) and not model.others
    assert gpssm.fit(y, u, model=model, max_steps=2, progress=False).transition.laplace is not None
