"""The report's section on fixed points and limit cycles."""

from collections.abc import Iterator
from html import escape

from torch import Tensor

from gpssm_torch.evaluation import analysis
from gpssm_torch.inference.summary import html_table
from gpssm_torch.model import GPSSM
from gpssm_torch.report.html import heading
from gpssm_torch.report.names import row_length

MOST_FIXED_POINTS = 12  # rows of the table
ROUNDING = 1e-12  # a value below this share of its state's scale is shown as 0


def section(model: GPSSM) -> Iterator[str]:
    explanation = (
        "The system rests at a fixed point, and returns to it if the largest modulus is below 1. "
        "Spreads and shares are over 50 sampled functions."
    )
    if model.transition.input_dim:
        explanation += " The inputs are held at their means."
    yield heading("Equilibria and cycles", explanation)
    yield _fixed_points(model)
    yield _limit_cycle(model)


def _fixed_points(model: GPSSM) -> str:
    points = analysis.fixed_points(model)[:MOST_FIXED_POINTS]
    if not points:
        return "<p>No fixed point lies near the data.</p>"
    negligible = ROUNDING * model.transition.state_scaler.scale.cpu()
    rows = [("Fixed point", "Eigenvalues", "Largest modulus", "Present in", "Stable in")]
    for point in points:
        location = _location(point, negligible)
        eigenvalues = _eigenvalues(point.eigenvalues)
        radius = f"{point.eigenvalues[0].abs():.3f} ± {point.radius_std:.2g}"
        rows.append((location, eigenvalues, radius, f"{point.probability:.0%}", f"{point.stable_probability:.0%}"))
    return html_table(rows, headed=True)


def _location(point: analysis.FixedPoint, negligible: Tensor) -> str:
    values = point.state.masked_fill(point.state.abs() <= negligible, 0.0)
    stds = point.state_std.masked_fill(point.state_std.abs() <= negligible, 0.0)
    return ", ".join(f"{value:.4g} ± {std:.2g}" for value, std in zip(values, stds, strict=True))


def _eigenvalues(eigenvalues: Tensor) -> str:
    """A conjugate pair is written once."""
    texts = []
    for value in eigenvalues.tolist():
        if value.imag > 0:
            texts.append(f"{value.real:.3f} ± {value.imag:.3f}i")
        elif value.imag == 0:
            texts.append(f"{value.real:.3f}")
    return ", ".join(texts)


def _limit_cycle(model: GPSSM) -> str:
    cycle = analysis.limit_cycle(model)
    if cycle is None:
        return "<p>No limit cycle: noiseless runs do not settle into a regular oscillation.</p>"
    length = row_length(model)
    period = f"{cycle.period * length.size:.4g} ± {cycle.period_std * length.size:.2g} {length.unit}"
    if length.unit == "s":
        period += f" ({1 / (cycle.period * length.size):.2f} Hz)"
    return f"<p>A limit cycle of {escape(period)} is present in {cycle.probability:.0%}.</p>"
