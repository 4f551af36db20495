"""What to tell the user about a run: a verdict, a few facts, and advice when something looks wrong."""

from collections.abc import Sequence
from html import escape

from gpssm_torch.inference.mixture import Mixture
from gpssm_torch.ssm.member import Member
from gpssm_torch.ssm.record import Scores


def with_components(mixture: Mixture) -> Member | None:
    """The first member that has a trend and seasons as states."""
    return next((member for member in mixture.members if member.record.get("components")), None)


def facts(mixture: Mixture, scores: Scores) -> list[tuple[str, str]]:
    """Labelled lines about the model, its training and its held-out `scores`."""
    model = mixture.leader
    record, transition = model.record, model.transition
    points = len(transition.gp.variational_strategy.inducing_points)
    sizes = (
        f"{transition.state_dim} state(s), {transition.input_dim} input(s), {model.likelihood.output_dim} channel(s)"
    )
    lines = [("Model", f"{sizes}, {points} inducing points")]
    if "bound" in record:
        ending = "converged" if record["converged"] else "stopped before converging"
        method = f"{record['mode']} mode, {record['smoother']['name']} smoother"
        lines.append(("Training", f"{ending} after {len(record['bound'])} steps ({method})"))
    if any(model.delay):
        lines.append(("Delay", f"the inputs act after {', '.join(map(str, model.delay))} row(s)"))
    if set(model.transform) != {1}:
        names = {1.0: "none", 0.5: "square root", 0.0: "logarithm"}
        lines.append(("Transform", ", ".join(names.get(power, f"power {power:g}") for power in model.transform)))
    if member := with_components(mixture):
        periods = sorted({part["period"] for part in member.record["components"]} - {0})
        lines.append(("Seasons", f"every {' and '.join(f'{p:.4g}' for p in periods)} rows" if periods else "none"))
    if validation := record.get("validation"):
        errors = f"{validation['error']:.2%} of the outputs' spread, "
        errors += f"and a linear model's by {validation['linear_error']:.2%}"
        lines.append(
            (
                "Members",
                f'{validation["members"]}, led by the candidate "{validation["leader"]}"',
            )
        )
        how = "on unseen blocks of the training rows, free runs" if transition.input_dim else "forecasts of later rows"
        lines.append(("Checked", f"{how} err by {errors}"))
    if not scores:
        return [*lines, ("Held out", "nothing: set --data.holdout to get a score")]
    text = (
        f"{scores['log_density']:.3f} nats per row one step ahead, "
        f"against {scores['baseline_log_density']:.3f} for a {scores['baseline']}"
    )
    if "bits_per_spike" in scores:
        text += f": a gain of {scores['bits_per_spike']:.3f} bits per spike"
    lines.append(("Held out", f"{text} ({scores['rows']} rows)"))
    if "coverage" in scores:
        peer = (
            f", against {scores['baseline_rmse']:.4g} for a {scores['baseline']}" if "baseline_rmse" in scores else ""
        )
        error = f"RMSE {scores['forecast_rmse']:.4g} over {scores['forecast'].shape[1]} rows{peer}"
        lines.append(("Free run", f"{error}, with {scores['coverage']:.0%} inside the 90% band"))
    return lines


def advice(model: Member, scores: Scores) -> list[str]:
    """One sentence or two for each thing that looks wrong."""
    record, notes = model.record, list(model.record.get("notes", ()))
    if "bound" in record:
        if not record["converged"]:
            notes.append("The bound was still rising. Raise max_steps.")
        if record["recoveries"]:
            notes.append(
                f"Training lost the state {record['recoveries']} time(s) and recovered. "
                "If the data have outliers, set likelihood to student_t."
            )
        if record["ess"][-10:].mean() < 0.15:
            notes.append("Few particles carried weight. Raise num_particles, or lower state_dim.")
        if record["collapsed"]:
            notes.append(
                "Both noises fell to their floor, so the bands may be too narrow. "
                "If you know the sensor's variance, fix observation_noise."
            )
    advantage = scores.get("advantage", scores["log_density"] - scores["baseline_log_density"]) if scores else 0.0
    if advantage < -0.05 * (not model.likelihood.counts):
        notes.append(
            f"A {scores['baseline']} predicts the held-out rows better. "
            "Check whether the system changed in them, or try another state_dim."
        )
    if scores.get("coverage", 1) < 0.7:
        notes.append(
            "The free run's band is too narrow for the held-out rows. "
            "The system may drift, or have an input that is not in the table."
        )
    ranks = scores.get("ranks")
    if ranks is not None and ranks.sum() >= 50 and ranks[[0, -1]].sum() > 0.25 * ranks.sum():
        notes.append(
            "One-step predictions are overconfident on the held-out rows. Look for outliers, or a change in the noise."
        )
    return notes


def _accuracy(model: Member, scores: Scores) -> str:
    if "bits_per_spike" in scores:
        gain = scores["bits_per_spike"]
        return (
            f"On {scores['rows']} bins that it had not seen, "
            f"it predicts {abs(gain):.2f} bits per spike {'better' if gain > 0 else 'worse'} than a constant rate."
        )
    if "horizon_errors" in scores:
        ours, theirs = scores["horizon_errors"].square().nanmean(1).sqrt().tolist()
        where = (
            f"On {scores['rows']} rows that it had not seen, "
            f"its forecasts of up to {scores['horizon_errors'].shape[1]} rows"
        )
    elif validation := model.record.get("validation"):
        ours, theirs = validation["error"], validation["linear_error"]
        where = "On training rows that were left out in turn, which also chose it, its forecasts"
    else:
        return "It has not been compared with a simpler model on rows that it has not seen."
    if not ours < 0.95 * theirs and not ours > 1.05 * theirs:
        return f"{where} are as good as a linear model's, and no better."
    if ours < theirs:
        return f"{where} have {1 - ours / theirs:.0%} less error than a linear model's."
    return f"{where} have {ours / max(theirs, 1e-300):.1f} times the error of a linear model's."


def _bands(model: Member, scores: Scores) -> str:
    if "coverage" not in scores:
        made = "Its bands allow for the errors that validation saw, but" if model.calibrations else "Its bands"
        return f"{made} have not been checked on fresh rows."
    cover = scores["coverage"]
    word = "are too narrow" if cover < 0.75 else "hold, and may be wider than they need be" if cover > 0.985 else "hold"
    return f"Its bands {word}: {cover:.0%} of the held-out values fell inside the 90% band."


def _range(model: Member) -> str:
    if "input_range" not in model.record:
        return "Trust it only while the system behaves as it did in training."
    names, units = (
        model.input_names or [f"input {k}" for k in range(model.transition.input_dim)],
        model.transition.conventions.units,
    )
    spans = [
        f"{name} {f'from {low:.4g} to' if high > low else 'at'} {high:.4g} {units.get(name, '')}".strip()
        for name, (low, high) in zip(names[:8], model.record["input_range"].T.tolist(), strict=False)
    ]
    return (
        "Trust it only for inputs like those that it learned from: "
        f"{', '.join(spans)}{', and so on' * (len(names) > 8)}."
    )


def verdict(model: Member, scores: Scores) -> list[tuple[str, str]]:
    """Four answers in plain words, of which the last can have several lines."""
    if not model.record:
        return [("Accuracy", "This model has not been trained.")]
    following = advice(model, scores) or [
        "Nothing looks wrong."
        if scores
        else "Check it on new rows: compare a forecast with what came, or run gpssm fit, which holds some rows out."
    ]
    lines = [("Accuracy", _accuracy(model, scores)), ("Bands", _bands(model, scores)), ("Range", _range(model))]
    return lines + [("Next", note) for note in following]


def html_table(rows: Sequence[Sequence[str]], *, headed: bool = False) -> str:
    """With its first row as the head, or else its first column."""

    def cell(row: int, column: int, text: str) -> str:
        tag = "th" if (row if headed else column) == 0 else "td"
        return f'<{tag} style="text-align: left">{escape(text)}</{tag}>'

    lines = (f"<tr>{''.join(cell(r, c, text) for c, text in enumerate(row))}</tr>" for r, row in enumerate(rows))
    return f"<table>{''.join(lines)}</table>"


class Summary(str):
    """Text that a notebook shows as a table."""

    lines: list[tuple[str, str]]

    @staticmethod
    def of(mixture: Mixture) -> "Summary":
        model = mixture.leader
        scores = model.record.get("holdout", {})
        lines = verdict(model, scores) + [line for line in facts(mixture, scores) if scores or line[0] != "Held out"]
        summary = Summary("\n".join(f"{name + ':':11}{text}" for name, text in lines))
        summary.lines = lines
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return html_table(self.lines)
