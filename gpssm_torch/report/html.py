"""The pieces of a page that has its pictures inside, and no script."""

import base64
import io
import warnings
from collections.abc import Callable
from html import escape

from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Sizes of pictures, in inches. One wide picture fills the page's width, and so do two square ones.
WIDE = (9.6, 2.5)
SQUARE = (4.7, 3.6)
LARGE = (9.6, 5.6)
SHOWN_DPI = 100
DRAWN_DPI = 150  # higher, to stay sharp on a dense screen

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
FOOT = "\n</body></html>\n"


def picture(draw: Callable[[Axes], None], size: tuple[float, float], description: str) -> str:
    """An image of what `draw` puts on a new figure's axes."""
    figure = Figure(figsize=size, layout="constrained")
    draw(figure.subplots())
    png = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|constrained_layout")  # from users' names, and harmless
        figure.savefig(png, format="png", dpi=DRAWN_DPI, metadata={"Software": None})

    encoded = base64.b64encode(png.getvalue()).decode()
    width_inches, _ = size
    width = round(SHOWN_DPI * width_inches)
    image = f'<img width="{width}" alt="{escape(description)}" src="data:image/png;base64,{encoded}">'
    if size == WIDE:  # on a narrow screen it scrolls, and does not shrink
        return f'<div class="wide">{image}</div>'
    return image


def heading(title: str, explanation: str) -> str:
    return f"<h2>{escape(title)}</h2><p>{escape(explanation)}</p>"
