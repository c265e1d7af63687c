"""Figures that need no pyplot."""

import io

import matplotlib.figure


class Figure(matplotlib.figure.Figure):
    """Jupyter shows Matplotlib's own class only once pyplot has been used."""

    def _repr_png_(self) -> bytes:
        with io.BytesIO() as buffer:
            self.savefig(buffer, format="png", dpi=80, bbox_inches="tight")
            return buffer.getvalue()
