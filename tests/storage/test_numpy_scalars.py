"""Whatever is saved opens again, and so do the files that earlier releases spoiled with NumPy scalars."""

import datetime
import os
import pickle
from pathlib import Path

import gpytorch
import numpy as np
import pytest
import torch
from helpers import fit, same_state

import gpssm_torch as gpssm

STORED = Path(__file__).parents[1] / "stored" / "v2"
SCALARS = {
    np.str_("name"): np.str_("ünit 7"),
    "empty": np.str_(""),
    "bytes": np.bytes_(b"a1"),
    "numbers": [np.int64(-3), np.uint8(200), np.float32(0.5), np.float64(0.1), np.longdouble(2), np.True_],
}
BUILTINS = {"name": "ünit 7", "empty": "", "bytes": "a1", "numbers": [-3, 200, 0.5, 0.1, 2.0, True]}


def test_numpy_values_in_settings_and_in_the_record_are_stored_as_builtins(tmp_path):
    kernel = gpytorch.kernels.MaternKernel(np.float64(1.5), ard_num_dims=np.int64(1))
    y = gpssm.systems.kink(60).outputs
    model = fit(y, likelihood=np.str_("student_t"), state_dim=np.int64(1), kernel=kernel, max_steps=2)
    model.record["source"] = SCALARS | {"array": np.arange(2), "path": Path("a.csv")}
    model.save(tmp_path / "model.pt")
    source = torch.load(tmp_path / "model.pt", weights_only=True)["record"]["source"]
    assert repr(source) == repr(BUILTINS | {"array": [0, 1], "path": "a.csv"})
    assert same_state(model, gpssm.load(tmp_path / "model.pt"))


def test_what_could_not_be_opened_is_not_written(kink_model, tmp_path):
    kink_model.save(tmp_path / "model.pt")
    kink_model.record["source"] = {"day": datetime.date(2024, 1, 1)}
    with pytest.raises(ValueError, match="datetime.date"):
        kink_model.save(tmp_path / "model.pt")
    assert "source" not in gpssm.load(tmp_path / "model.pt").record


def spoiled(name, folder, source):
    content = torch.load(STORED / name, weights_only=True)
    payload = content.get("gpssm", content)
    payload["likelihood"]["family"] = np.str_(payload["likelihood"]["family"])
    payload["record"]["source"] = payload["record"].get("source", {}) | source
    torch.save(content, folder / name)
    return folder / name


def test_a_file_with_numpy_scalars_opens_and_leaves_the_allowlist_alone(tmp_path):
    path = spoiled("kink.pt", tmp_path, SCALARS)
    model = gpssm.load(path)
    assert same_state(model, gpssm.load(STORED / "kink.pt"))
    assert repr({name: model.record["source"][name] for name in BUILTINS}) == repr(BUILTINS)
    with pytest.raises(pickle.UnpicklingError):
        torch.load(path, weights_only=True)


def test_a_checkpoint_with_numpy_scalars_resumes(command, tmp_path):
    path = spoiled("kink.ckpt", tmp_path, {})
    status, output, errors = command("fit", "--config", "kink", "--model.max_steps", 30, "--ckpt_path", path)
    assert status == 0 and "after 30 steps" in output, errors


class MakesAFolder:
    def __reduce__(self):
        return os.mkdir, ("ran",)


class ObjectScalar:
    """NumPy's own constructor has unpickled the bytes of such a scalar."""

    def __reduce__(self):
        return np.float64(0).__reduce__()[0], (np.dtype(object), pickle.dumps(MakesAFolder()))


@pytest.mark.parametrize("value", [MakesAFolder(), ObjectScalar(), np.array([MakesAFolder()])])
def test_no_code_runs_from_such_a_file(value, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match="not a gpssm-torch model"):
        gpssm.load(spoiled("kink.pt", tmp_path, {"value": value}))
    assert os.listdir() == ["kink.pt"]
