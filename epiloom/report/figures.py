"""Embeds figures in the report, as SVG images."""

import base64
import io

import matplotlib
from matplotlib.figure import Figure

from epiloom.report.blocks import Picture

#: In inches. Two such figures fill a page's width, and one can still be read on a phone.
FIGURE_SIZE = (4.8, 3.4)


def svg_data_uri(svg: bytes) -> str:
    """Return an SVG drawing as a data URI. Shown as an image, it can neither run a script nor fetch anything."""
    return "data:image/svg+xml;base64," + base64.b64encode(svg).decode()


def picture(drawing: Figure, caption: str) -> Picture:
    """Return a Matplotlib figure as an embedded image. The same figure always gives the same bytes."""
    file = io.BytesIO()
    with matplotlib.rc_context({"svg.hashsalt": "epiloom", "svg.fonttype": "path"}):
        drawing.savefig(file, format="svg", dpi=170, metadata={"Date": None, "Creator": None})
    width = drawing.get_size_inches()[0]
    return Picture(caption, svg_data_uri(file.getvalue()), round(62 * width) if width > 6.5 else 0)
