"""What to tell the user about a run: a few facts, and advice when something looks wrong."""

from typing import cast

from gpssm_torch.model import GPSSM
from gpssm_torch.ssm.record import Scores


def with_components(model: GPSSM) -> GPSSM | None:
    """The first member that has a trend and seasons as states."""
    return next((cast(GPSSM, member) for member in (model, *model.others) if member.record.get("components")), None)


def facts(model: GPSSM, scores: Scores) -> list[tuple[str, str]]:
    """Labelled lines about the model, its training and its held-out `scores`."""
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
    if member := with_components(model):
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


def advice(model: GPSSM, scores: Scores) -> list[str]:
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
