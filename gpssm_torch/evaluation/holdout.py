"""Scores on rows that training has not seen, beside a simple baseline.

The held-out rows are the last of the record. Each held-out window is filtered after some earlier rows, its *context*,
which find the state and are not scored. There are four kinds of score:

- The log density of each row given those before it, against a constant rate for counts and an ARX model otherwise.
- The rank of each value among draws from its one-step prediction. A calibrated model's ranks are uniform.
- The error and the coverage of a free run, and the error of forecasts at each horizon.
- For a population, co-smoothing, against that of Gaussian smoothing.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from gpssm_torch.data.series import Series, Window, column_moments
from gpssm_torch.evaluation.baseline import Autoregression
from gpssm_torch.evaluation.cosmoothing import held_out_scores
from gpssm_torch.evaluation.split import Split
from gpssm_torch.inference import sweeps
from gpssm_torch.inference.rates import expected_outputs
from gpssm_torch.model import GPSSM
from gpssm_torch.runtime import seeds
from gpssm_torch.runtime.seeds import seeded
from gpssm_torch.ssm.dynamics import Dynamics, join
from gpssm_torch.ssm.record import Scores

SEED = 0  # of every filter and forecast, so that a model always gets the same scores

# These trade the scores' precision for time: an evaluation should cost little beside a fit.
MOST_ROWS = 20_000  # scored in one evaluation
CONTEXT_ROWS = 500
RANKED_TRIALS = 20
RANKED_ROWS = 1000  # of each
RANK_DRAWS = 99  # they leave 100 possible ranks, which the bins divide evenly
RANK_BINS = 20
FREE_RUN_ROWS = 1000
FREE_RUN_CONTEXT_ROWS = 50  # taken from a held-out trial that has no earlier rows
FREE_RUN_SAMPLES = 128
LONGEST_HORIZON = 100
FORECAST_ORIGINS = 8
FORECAST_SAMPLES = 64

BAND_QUANTILES = [0.05, 0.95]
SHOWN_CHANNELS = 4


def with_context(series: Series, held: list[Window]) -> tuple[Series, list[int]]:
    """The held-out windows, up to MOST_ROWS, as trials that start with their context, and each context's length."""
    windows = []
    context_lengths = []
    rows_left = MOST_ROWS
    for trial, start, stop in held:
        if rows_left <= 0:
            break
        context_length = min(start, CONTEXT_ROWS)
        windows.append(Window(trial, start - context_length, min(stop, start + rows_left)))
        context_lengths.append(context_length)
        rows_left -= stop - start
    return series.select(windows), context_lengths


@torch.no_grad()
def evaluate(model: GPSSM, series: Series, split: Split) -> Scores:
    """The model's scores on the held-out windows, as storable data. Without training windows, the baseline sees all.

    Beside counts, real channels are hidden, so that the scores compare with those of a model of the counts alone.
    Their own score is how well they are decoded.
    """
    series = model.series(series, None)
    if series.sessions is not None:
        return _evaluate_sessions(model, series, split)
    held_out, context_lengths = with_context(series, split.held)
    scored = _without_behaviour(model, held_out)
    baseline_data = series.select(split.train if split.train else split.held)
    scores = _density_scores(model, baseline_data, scored, context_lengths)
    if not scores or not model.likelihood.can_sample:
        return scores
    scores["ranks"] = rank_histogram(model, scored, context_lengths)
    if model.likelihood.is_population:
        first_rows, _ = with_context(baseline_data, baseline_data.whole())
        scores |= held_out_scores(model, first_rows, scored, context_lengths)
    if model.likelihood.is_mixed:
        scores |= _decoding_scores(model, held_out, scored, context_lengths)

    # The free run covers the first held-out window.
    first = split.held[0]
    origin = context_lengths[0]
    forecast_start = first.start
    if first.start == 0:
        origin = min(FREE_RUN_CONTEXT_ROWS, scored.lengths[0] // 2)
        forecast_start = origin
    if origin > 0:
        scores |= _forecast_scores(model, baseline_data, scored, origin)
    scores["forecast_start"] = (first.trial, forecast_start)
    return scores


def _evaluate_sessions(model: GPSSM, series: Series, split: Split) -> Scores:
    """Scores over the rows of all the sessions. The free run is of the first that has one."""
    by_session: list[Scores] = []
    spikes = []
    sessions = zip(model.sessions(), model.known_sessions, series.by_session(), series.trials_by_session(), strict=True)
    for view, session, part, trials in sessions:
        own = split.within(trials)
        scores = evaluate(view, part, own) if own.held else {}
        if not scores:
            continue
        if "forecast_channels" in scores:
            scores["forecast_channels"] = [session.columns[channel] for channel in scores["forecast_channels"]]
        trial, row = scores["forecast_start"]
        by_session.append(scores | {"forecast_start": (trials[trial], row)})
        gain = scores["rows"] * (scores["log_density"] - scores["baseline_log_density"]) / math.log(2)
        spikes.append(gain / scores["bits_per_spike"] if scores.get("bits_per_spike") else 0.0)
    if not by_session:
        return {}

    def mean(name: str, weights: list[float]) -> float:
        return float(np.average([dict(scores).get(name, 0.0) for scores in by_session], weights=weights))

    rows = [float(scores["rows"]) for scores in by_session]
    pooled = by_session[0].copy()
    pooled["rows"] = int(sum(rows))
    pooled["log_density"] = mean("log_density", rows)
    pooled["baseline_log_density"] = mean("baseline_log_density", rows)
    pooled["advantage"] = mean("advantage", rows)
    pooled["ranks"] = torch.stack([scores["ranks"] for scores in by_session]).sum(0)
    if any(spikes):
        pooled["bits_per_spike"] = mean("bits_per_spike", spikes)
    hidden_spikes = [float(scores.get("hidden_spikes", 0)) for scores in by_session]
    if any(hidden_spikes):
        pooled["hidden_spikes"] = int(sum(hidden_spikes))
        pooled["co_smoothing"] = mean("co_smoothing", hidden_spikes)
        pooled["baseline_co_smoothing"] = mean("baseline_co_smoothing", hidden_spikes)
    decoded_rows = [scores["rows"] * float("decoding" in scores) for scores in by_session]
    if any(decoded_rows):
        pooled["decoding"] = mean("decoding", decoded_rows)
    return pooled


def _without_behaviour(model: GPSSM, series: Series) -> Series:
    """With NaN for any real channels beside counts."""
    if not model.likelihood.is_mixed:
        return series
    outputs = list(series.outputs)
    for view, trials in zip(model.sessions(), series.trials_by_session(), strict=True):
        is_count = view.likelihood.count_channels.cpu().numpy()
        for trial in trials:
            outputs[trial] = np.where(is_count, outputs[trial], np.nan)
    return replace(series, outputs=outputs)


def _decoding_scores(model: GPSSM, held_out: Series, counts_alone: Series, context_lengths: list[int]) -> Scores:
    """The real channels' mean R², given the counts. It is empty if none of them varies on these rows."""
    is_real = ~model.likelihood.count_channels.cpu().numpy()
    is_scored = _scored_rows(counts_alone, context_lengths)
    actual = np.concatenate(held_out.outputs)[is_scored][:, is_real]
    decoded = torch.cat(expected_outputs(model.mixture, counts_alone, causal=False)).cpu().numpy()
    moments = column_moments([actual])
    varies = moments.std > 0
    if not varies.any():
        return {}
    errors = (actual - decoded[is_scored][:, is_real])[:, varies] / moments.std[varies]
    return {"decoding": float(1 - np.nanmean(errors**2, 0).mean())}


@torch.no_grad()
def log_density(model: GPSSM, series: Series, split: Split) -> float:
    """`evaluate`'s mean log density alone, which is quick."""
    held_out, context_lengths = with_context(model.series(series, None), split.held)
    scored = _without_behaviour(model, held_out)
    log_densities = model.log_prob(scored, seed=SEED)
    total = sum(float(trial[context:].sum()) for trial, context in zip(log_densities, context_lengths, strict=True))
    num_rows = int(_scored_rows(scored, context_lengths).sum())
    return total / max(1, num_rows)


def _scored_rows(scored: Series, context_lengths: list[int]) -> np.ndarray:
    """A mask over all the trials' rows, end to end: those that are held out and have something observed."""
    masks = []
    for y, context in zip(scored.outputs, context_lengths, strict=True):
        mask = (~np.isnan(y)).any(1)
        mask[:context] = False
        masks.append(mask)
    return np.concatenate(masks)


def _density_scores(model: GPSSM, baseline_data: Series, scored: Series, context_lengths: list[int]) -> Scores:
    """The one-step log densities of the model and of the baseline. It is empty if no held-out row is observed."""
    if model.likelihood.counts:
        baseline_name = "constant rate"
        baseline_by_trial = _constant_rate_log_densities(model, baseline_data, scored)
    else:
        baseline_name = "linear autoregression"
        baseline_by_trial = _autoregression_log_densities(baseline_data, scored)
    model_by_trial = model.log_prob(scored, seed=SEED)

    is_scored = _scored_rows(scored, context_lengths)
    num_rows = int(is_scored.sum())
    if num_rows == 0:
        return {}
    model_densities = torch.cat(list(model_by_trial)).double().cpu().numpy()[is_scored]
    baseline_densities = np.concatenate(baseline_by_trial)[is_scored]
    advantages = model_densities - baseline_densities
    scores: Scores = {
        "rows": num_rows,
        "log_density": float(model_densities.mean()),
        "baseline": baseline_name,
        "baseline_log_density": float(baseline_densities.mean()),
    }
    if not model.likelihood.counts:
        scores["advantage"] = _winsorised_mean(advantages)
        return scores

    scores["advantage"] = float(advantages.mean())  # a spike is rare and says much, so counts keep their extremes
    num_spikes = sum(float(np.nansum(y[context:])) for y, context in zip(scored.outputs, context_lengths, strict=True))
    nats_gained = num_rows * (scores["log_density"] - scores["baseline_log_density"])
    scores["bits_per_spike"] = nats_gained / (max(num_spikes, 1) * math.log(2))
    return scores


def _constant_rate_log_densities(model: GPSSM, baseline_data: Series, scored: Series) -> list[np.ndarray]:
    """(T,) for each trial, with each unit at its mean rate."""
    moments = column_moments(baseline_data.outputs)
    rates = moments.mean + 0.5 / np.maximum(moments.observed, 1)  # half a spike more, so that a silent unit may fire
    log_densities = []
    for y in scored.outputs:
        by_unit = model.likelihood.constant_log_density(torch.tensor(np.asarray(y, float)), torch.tensor(rates))
        log_densities.append(by_unit.nansum(1).numpy())
    return log_densities


def _autoregression_log_densities(baseline_data: Series, scored: Series) -> list[np.ndarray]:
    """(T,) for each trial, under an ARX model that is tuned for one step."""
    baseline = _fit_autoregression(baseline_data, horizon=1)
    log_densities = []
    for y, u in zip(scored.outputs, scored.inputs, strict=True):
        by_channel = stats.norm.logpdf(y, baseline.predict(y, u), baseline.std)
        log_densities.append(np.nansum(by_channel, 1))
    return log_densities


def _fit_autoregression(series: Series, horizon: int | None) -> Autoregression:
    """On the first MOST_ROWS rows."""
    first_rows, _ = with_context(series, series.whole())
    return Autoregression(first_rows, horizon)


def _winsorised_mean(values: np.ndarray) -> float:
    """The mean, with a hundredth of the rows, and at least three, capped on either side: no glitch decides it."""
    num_capped = max(3, len(values) // 100)
    num_capped = min(num_capped, (len(values) - 1) // 2)  # which leaves the median
    ordered = np.sort(values)
    return float(values.clip(ordered[num_capped], ordered[-1 - num_capped]).mean())


def rank_histogram(model: GPSSM, scored: Series, begins: list[int]) -> Tensor:
    """How many values fall in each of 20 equally likely slices of their one-step predictions: even, if calibrated.

    `begins` holds the first row to rank in each trial.
    """
    dynamics = model.transition.dynamics()
    windows = []
    for trial, length in enumerate(scored.lengths[:RANKED_TRIALS]):
        windows.append(Window(trial, 0, min(length, begins[trial] + RANKED_ROWS)))
    ranked = scored.select(windows)

    ranks = [torch.zeros(0, dtype=torch.float64)]
    for piece in sweeps.pieces(model, ranked, model.smoother, RANK_DRAWS, SEED, causal=True):
        trial, start, stop = piece.window
        first = max(start, begins[trial] - 1)  # a row is predicted from the state before it
        if stop - first >= 2:
            states = piece.states[:, first - start : -1]
            ranks.append(_one_step_ranks(model, dynamics, ranked, Window(trial, first, stop), states))
    return torch.histc(torch.cat(ranks), RANK_BINS, 0, 1)


def _one_step_ranks(model: GPSSM, dynamics: Dynamics, series: Series, window: Window, states: Tensor) -> Tensor:
    """The rank, scaled to [0, 1), of each observed value after the window's first row.

    `states` (S, T − 1, D) are draws from the filter at every row but the last.
    """
    trial, start, stop = window
    inputs = model.batch(series, [Window(trial, start, stop - 1)]).inputs[0]
    targets = model.batch(series, [Window(trial, start + 1, stop)])
    actual = targets.outputs[0]
    with seeded(trial, model.device):
        next_states = []
        for path in states:
            mean, variance, _ = dynamics.step(join(path.double(), inputs))
            next_states.append(mean + variance.sqrt() * seeds.normal(mean))
        draws = model.likelihood.draw(targets, torch.stack(next_states).unsqueeze(0))[0]
        num_below = (draws < actual).sum(0)
        num_tied = (draws == actual).sum(0)
        ranks = num_below + seeds.uniform(actual) * (1 + num_tied)  # ties, common among counts, are broken at random
    return (ranks / (RANK_DRAWS + 1))[~actual.isnan()].cpu()


def _forecast_scores(model: GPSSM, baseline_data: Series, scored: Series, origin: int) -> Scores:
    """Of a free run over the first scored trial, from the row `origin` on."""
    stop = min(scored.lengths[0], origin + FREE_RUN_ROWS)
    y = np.asarray(scored.outputs[0][:stop], float)
    past = replace(scored, outputs=[y[:origin]], inputs=[scored.inputs[0][:stop]])
    actual = torch.tensor(y[origin:])
    forecast = model.mixture.forecast(past, 0, FREE_RUN_SAMPLES, SEED)
    mean = forecast.mean.double().cpu()
    lower, upper = forecast.quantile(BAND_QUANTILES).double().cpu()

    scores: Scores = {}
    if not model.likelihood.counts:
        baseline = _fit_autoregression(baseline_data, horizon=None)
        scores["baseline_rmse"] = _rmse(actual, torch.from_numpy(_baseline_forecast(baseline, past)))
        horizon_errors = _errors_by_horizon(model, baseline, scored, origin)
        if horizon_errors.isfinite().any():
            scores["horizon_errors"] = horizon_errors

    num_covered = ((actual >= lower) & (actual <= upper)).sum()
    num_observed = (~actual.isnan()).sum()
    shown_channels = busiest_channels(scored, model.likelihood.counts).tolist()
    scores["forecast_rmse"] = _rmse(actual, mean)
    scores["coverage"] = float(num_covered / num_observed.clamp_min(1))
    scores["forecast"] = torch.stack([actual, mean, lower, upper])[..., shown_channels]
    scores["forecast_channels"] = shown_channels
    return scores


def _baseline_forecast(baseline: Autoregression, past: Series) -> np.ndarray:
    """For the rows of a single trial that have inputs and no outputs yet."""
    (y,) = past.outputs
    (u,) = past.inputs
    unknown = np.full((len(u) - len(y), past.output_dim), np.nan)
    return baseline.predict(np.concatenate([y, unknown]), u)[len(y) :]


def _rmse(actual: Tensor, predicted: Tensor) -> float:
    """Over the observed values, or 0 if there are none."""
    return float((actual - predicted).square().nanmean().sqrt().nan_to_num(0.0))


def _errors_by_horizon(model: GPSSM, baseline: Autoregression, scored: Series, first_origin: int) -> Tensor:
    """The RMSE (2, H) of the model and of the baseline, in standard deviations, over origins in the first trial."""
    y = np.asarray(scored.outputs[0], float)
    u = scored.inputs[0]
    horizon = min(LONGEST_HORIZON, (len(y) - first_origin + 1) // 2)
    std = column_moments([y]).std
    scale = np.where(std > 0, std, np.nan)  # leaves a constant channel out
    origins = np.unique(np.linspace(first_origin, len(y) - horizon, FORECAST_ORIGINS).astype(int))

    errors = []
    for origin in origins:
        start = max(0, origin - CONTEXT_ROWS)
        stop = origin + horizon
        past = replace(scored, outputs=[y[start:origin]], inputs=[u[start:stop]])
        model_forecast = model.mixture.forecast(past, 0, FORECAST_SAMPLES, SEED).mean.cpu().numpy()
        forecasts = np.stack([model_forecast, _baseline_forecast(baseline, past)])
        errors.append((forecasts - y[origin:stop]) / scale)
    squared_errors = torch.from_numpy(np.array(errors)).square()  # (origins, 2, H, E)
    return squared_errors.nanmean((0, 3)).sqrt()


def busiest_channels(series: Series, counts: bool) -> np.ndarray:
    """The few channels that plots show: the first ones, or the most active units."""
    if not counts:
        return np.arange(min(series.output_dim, SHOWN_CHANNELS))
    by_falling_rate = np.argsort(-column_moments(series.outputs).mean, kind="stable")
    return np.sort(by_falling_rate[:SHOWN_CHANNELS])
