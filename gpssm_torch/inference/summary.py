"""What to tell the user about a run: a verdict, a few facts, and advice when something looks wrong."""

from collections import defaultdict
from collections.abc import Sequence
from html import escape

from gpssm_torch.inference.mixture import Mixture
from gpssm_torch.ssm.member import Member
from gpssm_torch.ssm.record import PlanRecord, Record, Scores

Line = tuple[str, str]  # a label and its text

# When to say that something looks wrong. These are judgements of what a user would want to hear.
LOW_ESS = 0.15  # as a share of the particles, over the last steps
LAST_STEPS = 10
BASELINE_MARGIN = 0.05  # nats per row, by which a linear model may win on real values
EQUAL_ERRORS = 0.05  # two errors within this share of each other are as good as each other
NARROW_COVERAGE = 0.75  # of a 90% band
VERY_NARROW_COVERAGE = 0.7
WIDE_COVERAGE = 0.985
EXTREME_RANKS = 0.25  # of the values, in the two outer twentieths of their predictions, where a tenth belong
FEWEST_RANKS = 50

MOST_NAMED_INPUTS = 8
NAME_BY_POWER = {1.0: "none", 0.5: "square root", 0.0: "logarithm"}
NOTHING_HELD_OUT = ("Held out", "nothing: set --data.holdout to get a score")


def with_components(mixture: Mixture) -> Member | None:
    """The first member that has a trend and seasons as states."""
    return next((member for member in mixture.members if member.record.get("components")), None)


# Facts


def facts(mixture: Mixture, scores: Scores) -> list[Line]:
    """Labelled lines about the model, its training and its held-out `scores`."""
    model = mixture.leader
    lines = [_size(model)]
    if "plan" in model.record:
        lines += _plan(model.record["plan"])
    if "bound" in model.record:
        lines.append(_training(model.record))
    lines += _structure(mixture)
    lines += _validation(model)
    lines += _population_members(model.record)
    lines += _held_out(scores)
    return lines


def _size(model: Member) -> Line:
    transition = model.transition
    num_points = len(transition.gp.variational_strategy.inducing_points)
    return "Model", (
        f"{transition.state_dim} state(s), {transition.input_dim} input(s), "
        f"{model.likelihood.output_dim} channel(s), {num_points} inducing points"
    )


def _listed(names: Sequence[str]) -> str:
    *others, last = names
    return f"{', '.join(others)} and {last}" if others else last


def _plan(plan: PlanRecord) -> list[Line]:
    """What was tried, and what was left out and why."""
    surveys = plan["findings"]["surveys"]
    stage = plan["stage"]
    steps = []
    if surveys:
        steps.append(f"a survey for {_listed(surveys)}")
    steps.append("the paper's loop")
    if stage is not None:
        validated = f" with {stage['validation']} validation" if stage["validation"] else ""
        steps.append(stage["kind"] + validated)
    lines = [("Plan", ", then ".join(steps))]

    features_by_reason = defaultdict(list)
    for omission in plan["left_out"]:
        features_by_reason[omission["reason"]].append(omission["feature"])
    if features_by_reason:
        groups = [f"{_listed(features)} ({reason})" for reason, features in features_by_reason.items()]
        lines.append(("Left out", "; ".join(groups)))
    return lines


def _training(record: Record) -> Line:
    ending = "converged" if record["converged"] else "stopped before converging"
    method = f"{record['mode']} mode, {record['smoother']['name']} smoother"
    return "Training", f"{ending} after {len(record['bound'])} steps ({method})"


def _structure(mixture: Mixture) -> list[Line]:
    """Any dead times, transform and seasons."""
    model = mixture.leader
    lines = []
    if any(model.delay):
        lines.append(("Delay", f"the inputs act after {', '.join(map(str, model.delay))} row(s)"))
    if set(model.transform) != {1}:
        names = [NAME_BY_POWER.get(power, f"power {power:g}") for power in model.transform]
        lines.append(("Transform", ", ".join(names)))
    structural = with_components(mixture)
    if structural is not None:
        periods = sorted({part["period"] for part in structural.record["components"]} - {0})  # a trend's is 0
        listed = " and ".join(f"{period:.4g}" for period in periods)
        lines.append(("Seasons", f"every {listed} rows" if periods else "none"))
    return lines


def _validation(model: Member) -> list[Line]:
    validation = model.record.get("validation")
    if not validation:
        return []
    if model.transition.input_dim:
        forecasts = "on unseen blocks of the training rows, free runs"
    else:
        forecasts = "forecasts of later rows"
    members = f'{validation["members"]}, led by the candidate "{validation["leader"]}"'
    checked = (
        f"{forecasts} err by {validation['error']:.2%} of the outputs' spread, "
        f"and a linear model's by {validation['linear_error']:.2%}"
    )
    return [("Members", members), ("Checked", checked)]


def _population_members(record: Record) -> list[Line]:
    if "co_smoothing" not in record:
        return []
    tried = zip(record["co_smoothing"]["state_dims"], record["co_smoothing"]["weights"], strict=True)
    return [("Members", _listed([f"{size} states ({weight:.0%} of the weight)" for size, weight in tried]))]


def _held_out(scores: Scores) -> list[Line]:
    if not scores:
        return [NOTHING_HELD_OUT]
    one_step = (
        f"{scores['log_density']:.3f} nats per row one step ahead, "
        f"against {scores['baseline_log_density']:.3f} for a {scores['baseline']}"
    )
    if "bits_per_spike" in scores:
        one_step += f": a gain of {scores['bits_per_spike']:.3f} bits per spike"
    lines = [("Held out", f"{one_step} ({scores['rows']} rows)")]
    if "decoding" in scores:
        lines.append(
            ("Decoding", f"the counts alone give the real channels with a mean R² of {scores['decoding']:.3f}")
        )
    if "coverage" in scores:
        free_run = f"RMSE {scores['forecast_rmse']:.4g} over {scores['forecast'].shape[1]} rows"
        if "baseline_rmse" in scores:
            free_run += f", against {scores['baseline_rmse']:.4g} for a {scores['baseline']}"
        lines.append(("Free run", f"{free_run}, with {scores['coverage']:.0%} inside the 90% band"))
    return lines


# Advice


def advice(model: Member, scores: Scores) -> list[str]:
    """One sentence or two for each thing that looks wrong."""
    notes = list(model.record.get("notes", ()))
    if "bound" in model.record:
        notes += _advice_on_training(model.record)
    if scores:
        notes += _advice_on_scores(scores, model.likelihood.counts)
    return notes


def _advice_on_training(record: Record) -> list[str]:
    notes = []
    if not record["converged"]:
        notes.append("The bound was still rising. Raise max_steps.")
    if record["recoveries"]:
        notes.append(
            f"Training lost the state {record['recoveries']} time(s) and recovered. "
            "If the data have outliers, set likelihood to student_t."
        )
    if record["ess"][-LAST_STEPS:].mean() < LOW_ESS:
        notes.append("Few particles carried weight. Raise num_particles, or lower state_dim.")
    if record["collapsed"]:
        notes.append(
            "Both noises fell to their floor, so the bands may be too narrow. "
            "If you know the sensor's variance, fix observation_noise."
        )
    return notes


def _advice_on_scores(scores: Scores, counts: bool) -> list[str]:
    notes = []
    advantage = scores.get("advantage", scores["log_density"] - scores["baseline_log_density"])
    margin = 0.0 if counts else BASELINE_MARGIN  # the baseline for counts is a constant rate
    if advantage < -margin:
        notes.append(
            f"A {scores['baseline']} predicts the held-out rows better. "
            "Check whether the system changed in them, or try another state_dim."
        )
    if scores.get("coverage", 1) < VERY_NARROW_COVERAGE:
        notes.append(
            "The free run's band is too narrow for the held-out rows. "
            "The system may drift, or have an input that is not in the table."
        )
    ranks = scores.get("ranks")
    if ranks is not None and ranks.sum() >= FEWEST_RANKS and ranks[0] + ranks[-1] > EXTREME_RANKS * ranks.sum():
        notes.append(
            "One-step predictions are overconfident on the held-out rows. Look for outliers, or a change in the noise."
        )
    return notes


# The verdict


def verdict(model: Member, scores: Scores) -> list[Line]:
    """Four answers in plain words, of which the last can have several lines."""
    if not model.record:
        return [("Accuracy", "This model has not been trained.")]
    lines = [("Accuracy", _accuracy(model, scores)), ("Bands", _bands(model, scores)), ("Range", _range(model))]
    return lines + [("Next", step) for step in _next_steps(model, scores)]


def _next_steps(model: Member, scores: Scores) -> list[str]:
    notes = advice(model, scores)
    if notes:
        return notes
    if scores:
        return ["Nothing looks wrong."]
    return ["Check it on new rows: compare a forecast with what came, or run gpssm fit, which holds some rows out."]


def _accuracy(model: Member, scores: Scores) -> str:
    if "co_smoothing" in scores:
        where = f"On {scores['rows']} bins that it had not seen"
        return _against_smoothing(where, scores["co_smoothing"], scores["baseline_co_smoothing"])
    if "bits_per_spike" in scores:
        gain = scores["bits_per_spike"]
        return (
            f"On {scores['rows']} bins that it had not seen, "
            f"it predicts {abs(gain):.2f} bits per spike {'better' if gain > 0 else 'worse'} than a constant rate."
        )
    if "horizon_errors" in scores:
        errors = scores["horizon_errors"]
        error, linear_error = errors.square().nanmean(1).sqrt().tolist()
        forecasts = f"On {scores['rows']} rows that it had not seen, its forecasts of up to {errors.shape[1]} rows"
        return f"{forecasts} {_against_linear(error, linear_error)}."
    validation = model.record.get("validation")
    if validation:
        forecasts = "On training rows that were left out in turn, which also chose it, its forecasts"
        return f"{forecasts} {_against_linear(validation['error'], validation['linear_error'])}."
    population = model.record.get("co_smoothing")
    if population:
        where = "On training bins that its tuning curves had not seen, which also chose its weights"
        return _against_smoothing(where, population["bits_per_spike"], population["baseline"])
    return "It has not been compared with a simpler model on rows that it has not seen."


def _against_smoothing(where: str, bits_per_spike: float, baseline: float) -> str:
    return (
        f"{where}, it predicts hidden units from the others with {bits_per_spike:.3f} bits per spike (co-smoothing), "
        f"against {baseline:.3f} for Gaussian smoothing."
    )


def _against_linear(error: float, linear_error: float) -> str:
    if error < (1 - EQUAL_ERRORS) * linear_error:
        return f"have {1 - error / linear_error:.0%} less error than a linear model's"
    if error > (1 + EQUAL_ERRORS) * linear_error:
        return f"have {error / max(linear_error, 1e-300):.1f} times the error of a linear model's"
    return "are as good as a linear model's, and no better"


def _bands(model: Member, scores: Scores) -> str:
    if "coverage" not in scores:
        bands = "Its bands allow for the errors that validation saw, but" if model.calibrations else "Its bands"
        return f"{bands} have not been checked on fresh rows."
    coverage = scores["coverage"]
    if coverage < NARROW_COVERAGE:
        finding = "are too narrow"
    elif coverage > WIDE_COVERAGE:
        finding = "hold, and may be wider than they need be"
    else:
        finding = "hold"
    return f"Its bands {finding}: {coverage:.0%} of the held-out values fell inside the 90% band."


def _range(model: Member) -> str:
    if "input_range" not in model.record:
        return "Trust it only while the system behaves as it did in training."
    names = model.input_names or [f"input {k}" for k in range(model.transition.input_dim)]
    units = model.transition.conventions.units
    parts = []
    for name, (low, high) in zip(names[:MOST_NAMED_INPUTS], model.record["input_range"].T.tolist(), strict=False):
        span = f"from {low:.4g} to {high:.4g}" if high > low else f"at {high:.4g}"
        parts.append(f"{name} {span} {units.get(name, '')}".strip())
    if len(names) > MOST_NAMED_INPUTS:
        parts.append("and so on")
    return f"Trust it only for inputs like those that it learned from: {', '.join(parts)}."


# Display


def html_table(rows: Sequence[Sequence[str]], *, headed: bool = False) -> str:
    """With its first row as the head, or else its first column."""
    html = []
    for row, texts in enumerate(rows):
        cells = []
        for column, text in enumerate(texts):
            is_head = row == 0 if headed else column == 0
            tag = "th" if is_head else "td"
            cells.append(f'<{tag} style="text-align: left">{escape(text)}</{tag}>')
        html.append(f"<tr>{''.join(cells)}</tr>")
    return f"<table>{''.join(html)}</table>"


class Summary(str):
    """Text that a notebook shows as a table."""

    lines: list[Line]

    @staticmethod
    def of(mixture: Mixture) -> "Summary":
        model = mixture.leader
        scores = model.record.get("holdout", {})
        details = [line for line in facts(mixture, scores) if line != NOTHING_HELD_OUT]  # that is for the command
        lines = verdict(model, scores) + details
        summary = Summary("\n".join(f"{label + ':':11}{text}" for label, text in lines))
        summary.lines = lines
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return html_table(self.lines)
