"""The pieces of a page that has its pictures inside, and no script."""

import base64
import io
import warnings
from collections.abc import Callable
from html import escape

from matplotlib.axes import Axes
from matplotlib.figure import Figure

WIDE, SQUARE = (9.6, 2.5), (4.7, 3.6)

HEAD = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>GP-SSM report</title><style>
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 980px; margin: 2em auto;
  padding: 0 1em; overflow-wrap: anywhere }
h2 { margin: 1.6em 0 0.2em; font-size: 1.2em } p { margin: 0.2em 0 0.6em; color: #555 } img { max-width: 100% }
table { border-collapse: collapse } th, td { text-align: left; padding: 0.2em 1.2em 0.2em 0; vertical-align: top }
th { white-space: nowrap }
.verdict { background: #eef4fb; border-left: 4px solid #1f6fb4; padding: 0.4em 0.8em } .verdict.doubtful {
  background: #fff4e0; border-color: #e69500 } .wide { overflow-x: auto } .wide img { min-width: 640px }
@media (max-width: 600px) { th { white-space: normal; overflow-wrap: normal } th, td { padding-right: 0.5em } }
</style></head><body><h1>GP-SSM report</h1>
"""


def picture(draw: Callable[[Axes], None], size: tuple[float, float], description: str) -> str:
    figure, buffer = Figure(figsize=size, layout="constrained"), io.BytesIO()
    draw(figure.subplots())
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|constrained_layout")
        figure.savefig(buffer, format="png", dpi=150, metadata={"Software": None})
    data = base64.b64encode(buffer.getvalue()).decode()
    image = f'<img width="{round(100 * size[0])}" alt="{escape(description)}" src="data:image/png;base64,{data}">'
    return f'<div class="wide">{image}</div>' if size == WIDE else image


def heading(title: str, explanation: str) -> str:
    return f"<h2>{escape(title)}</h2><p>{escape(explanation)}</p>"
