"""What a candidate's validation adds to its bands."""

import numpy as np
import torch

from gpssm_torch.ssm.member import Calibration
from gpssm_torch.training.refine.descent import memory_of
from gpssm_torch.training.selection.candidates import Candidate
from gpssm_torch.training.selection.validation import Errors, Scheme, mean_square

POSTERIOR_DRAWS = 12


def calibrate(candidate: Candidate, scheme: Scheme, root: np.ndarray, errors: Errors, horizon: int) -> Calibration:
    """Compare the validation's `errors` with the spread that the noises and the posterior give at this horizon."""
    estimate, noises = candidate.estimate, candidate.noises
    runs = [run for span in scheme.spans() for run in scheme.runs(*span, horizon)]
    if not runs:
        return Calibration(horizon, 1.0, torch.zeros(len(noises.observation), dtype=torch.float64), 0.0, 0.0)
    forecast, rng = scheme.forecaster((estimate, noises), runs), np.random.default_rng(1)
    centre, *draws = (
        (
            forecast(estimate.moved(step)).values
            for step in [0.0 * root[:, 0], *rng.standard_normal((POSTERIOR_DRAWS, root.shape[1])) @ root.T]
        )
        if root.any()
        else (0.0 * errors.values,) * 2
    )
    doubt = np.nan_to_num(np.median([mean_square(draw - centre) for draw in draws], 0))
    noise = np.nan_to_num(mean_square(np.sqrt((errors.variances - noises.observation).clip(0))))
    sensor = noises.observation * (estimate.dof / (estimate.dof - 2) if estimate.dof > 3 else 1)
    needed, spread = (np.nan_to_num(mean_square(errors.values)) - sensor).clip(0), doubt + noise + 1e-300
    gain = min(1.0, float(np.exp(0.5 * np.log((needed + 0.1 * sensor) / spread).mean())))
    # What is missing becomes a disturbance that starts at zero, and is as slow as the errors are.
    memory = float(np.exp(np.log(memory_of(errors.values)).mean()))
    decay, lengths = (memory - 1) / (memory + 1), np.array([len(run) - 1 for run in runs])
    reached = 1 - (decay**2 * (1 - decay ** (2 * lengths)) / (1 - decay**2)).sum() / lengths.sum()
    variance = (needed - gain**2 * spread).clip(0) / reached
    independent = len(np.unique(np.concatenate([run[1:] for run in runs]))) / memory
    return Calibration(int(lengths.max()), gain, torch.from_numpy(variance), decay, max(4.0, independent))
