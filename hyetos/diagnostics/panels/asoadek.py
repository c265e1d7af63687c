"""The figure of `ASOADeK`: the variograms of its residuals at the wettest step."""

from hyetos.diagnostics.variograms import plot_variograms as panel

__all__ = ["panel"]
