"""The figure of `KED`: its variograms at the wettest step."""

from hyetos.diagnostics.variograms import plot_variograms as panel

__all__ = ["panel"]
