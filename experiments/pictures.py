"""Saving Figure 4 and the sweeps' figures."""

import matplotlib

from sysid.views.style import save_figure


def save(figure, stem):
    """As PNG and SVG, with no date or random name inside: the same data gives the same bytes."""
    save_figure(figure, stem.with_suffix(".png"), metadata={"Software": None})
    with matplotlib.rc_context({"svg.hashsalt": stem.name}):
        save_figure(figure, stem.with_suffix(".svg"), metadata={"Date": None, "Creator": None})
