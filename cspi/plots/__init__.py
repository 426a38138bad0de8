"""The report's plots, as matplotlib figures. Neither pyplot nor any global setting is touched."""

from cspi.plots.figures import comparison, effect_by_band, gain_curve, gain_curves, selection

__all__ = ["comparison", "effect_by_band", "gain_curve", "gain_curves", "selection"]
