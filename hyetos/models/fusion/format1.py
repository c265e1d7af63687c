"""Default fits of file format 1, which took a dry gauge for a root of zero and made up for it when predicting."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from hyetos.inference.links import Link
from hyetos.models.fusion.design import Design
from hyetos.models.fusion.predict import Predictor
from hyetos.models.fusion.square_roots import ErrorScale, mean_preserving_centre

_DRY_VARIANCE = 0.15
_SMALLEST_SD = 0.01
_LARGEST_INFLATION = 2.0


def _expected_root(root: np.ndarray, sd: np.ndarray) -> np.ndarray:
    score = mean_preserving_centre(root, sd) / sd
    return sd * (score * ndtr(score) + np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi))


class Format1Design(Design):
    @property
    def link(self) -> Link:
        return replace(super().link, censored=False)

    @cached_property
    def error_scale(self) -> ErrorScale:
        unit, root = ErrorScale(1.0, _DRY_VARIANCE, -np.inf, self.typical_root, 0.0), np.sqrt(np.asarray(self.held_out))
        errors = (np.sqrt(self.gauges.precip) - root) / unit.amplitude(root)
        return unit._replace(sd=max(np.sqrt(np.mean(errors**2)), _SMALLEST_SD))

    def at_gauges(self) -> tuple[np.ndarray, np.ndarray]:
        root, (_, amplitude) = np.sqrt(np.asarray(self.held_out)), super().at_gauges()
        return _expected_root(root, self.error_scale.sd * amplitude) - self.input[self.cell], amplitude

    def within_cell(self, cell: np.ndarray, input_mm: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        root = np.sqrt(np.asarray(input_mm))
        return root - self.input[cell], self.error_scale.amplitude(root)


class Format1Predictor(Predictor):
    @cached_property
    def _inflation(self) -> float:
        """How much wider than the gauges' scatter the noise must be, since clipping at zero hides part of it."""
        design, inflation = self.design, 1.0
        root = np.sqrt(np.asarray(design.held_out))
        for _ in range(10):
            sd = inflation * design.error_scale.sd * design.amplitude
            visible = np.mean((root**2 - _expected_root(root, sd) ** 2) / sd**2)
            inflation = float(np.clip(visible, _LARGEST_INFLATION**-2, 1) ** -0.5)
        return inflation

    def _mean(self, centre: np.ndarray, noise_sd: np.ndarray, part: np.ndarray) -> np.ndarray:
        return np.mean(np.maximum(centre, 0) ** 2, axis=0)

    def _rain(self, centre: np.ndarray, noise: np.ndarray, noise_sd: np.ndarray, part: np.ndarray) -> np.ndarray:
        width = self._inflation * self._amplitude[part]
        root = mean_preserving_centre(centre, width * noise_sd) + width * noise
        return self.design.link.rain(root)
