import itertools

import pytest
import torch
from helpers import fit

import gpssm_torch as gpssm
from gpssm_torch.svi.recovery import TrainingError


def break_sweeps(monkeypatch, failing):
    run = gpssm.ParticleSmoother.run
    calls = itertools.count()

    def broken(self, *args, **kwargs):
        sweep = run(self, *args, **kwargs)
        return sweep._replace(log_evidence=sweep.log_evidence * torch.nan) if failing(next(calls)) else sweep

    monkeypatch.setattr(gpssm.ParticleSmoother, "run", broken)


def test_a_failed_sweep_is_recovered_from(monkeypatch):
    break_sweeps(monkeypatch, lambda call: call == 12)
    model = fit(gpssm.systems.kink(200).outputs, state_dim=1, max_steps=25)
    assert model.record["recoveries"] == 1 and model.record["bound"].isfinite().all()
    assert not any(value.isnan().any() for value in model.state_dict().values())


def test_lasting_failure_stops_with_advice(monkeypatch):
    break_sweeps(monkeypatch, lambda call: call > 3)
    with pytest.raises(TrainingError, match="student_t"):
        fit(gpssm.systems.kink(200).outputs, state_dim=1)
