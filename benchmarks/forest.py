"""A quantile forest on kriged neighbours and grids, which pools all steps of a record."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.spatial.distance import cdist, pdist

from hyetos.data.terrain import filled
from hyetos.fitting.contracts import Model
from hyetos.fitting.prediction import Prediction

RANGES, NUGGET, SCALES = (0.05, 0.3), 0.2, (0, 1.5, 4)  # shares of the network's extent and of the sill; cells


class Features:
    """Of the training gauges, each without itself, or of other `sites`."""

    def __init__(self, scene, sites=None):
        gauges, self.own = scene.gauge_sites, sites is None
        self.xy, self.to = gauges.xy, (gauges if self.own else sites).xy
        self.extent, roots = pdist(self.xy).max(), np.sqrt(scene.readings)
        grids, seen = (self._grids(scene, places) for places in (gauges if self.own else sites, gauges))
        count = np.maximum(np.isfinite(roots).sum(axis=0), 1)
        usual = np.where(np.isfinite(roots).any(axis=0), np.nansum(roots, axis=0) / count, np.nan)
        lasting = [*self._kriged(usual[None], RANGES[0])[:1], *grids.mean(axis=0)[1::3]]
        if scene.dem is not None or gauges.elevation is not None:
            lasting.append(np.nan_to_num(scene.step(0).layer("elevation", gauges if self.own else sites)))
        steps = []
        for root, here, there in zip(roots, grids, seen, strict=True):
            near, far = (
                self._kriged(np.vstack([root, np.sign(root), root - usual, root - there]), share) for share in RANGES
            )
            spread = [np.full(len(self.to), f(root) if np.isfinite(root).any() else 0) for f in (np.nanmean, np.nanstd)]
            steps.append(np.vstack([far[:1], here[1::3], near, here, *spread]))
        now = np.array(steps)
        beside = np.pad(now[:, : 1 + len(scene.grids)], [(1, 1), (0, 0), (0, 0)], mode="edge")
        parts = now, beside[:-2], beside[2:], np.broadcast_to(lasting, (len(now), *np.shape(lasting)))
        self.values = np.concatenate(parts, axis=1).swapaxes(1, 2)

    @staticmethod
    def _grids(scene, sites):
        """(steps, three scales of each grid's √mm, sites)."""
        rows = [np.empty((scene.step_count, 0, len(sites)))]
        for grid in scene.grids.values():
            steps = np.sqrt([filled(values) for values in grid.values.reshape(-1, *grid.shape[-2:])])
            for scale in SCALES:
                smooth = grid.copy(data=gaussian_filter(steps, (0, scale, scale), mode="nearest").reshape(grid.shape))
                rows.append(np.nan_to_num(sites.sample(smooth)).reshape(-1, 1, len(sites)))
        return np.concatenate(rows, axis=1)

    def _kriged(self, rows, share):
        """Each row's simple kriging about its mean, and then the kriging variance."""
        known = np.isfinite(rows).all(axis=0)
        if known.sum() < 2:
            return np.zeros((len(rows) + 1, len(self.to)))
        xy, mean = self.xy[known], rows[:, known].mean(axis=1, keepdims=True)
        inverse = np.linalg.inv(np.exp(-cdist(xy, xy) / (share * self.extent)) + NUGGET * np.eye(len(xy)))
        cross = np.exp(-cdist(xy, self.to) / (share * self.extent))
        weights = (rows[:, known] - mean) @ inverse
        result = np.vstack([mean + weights @ cross, 1 + NUGGET - (cross * (inverse @ cross)).sum(axis=0)])
        if self.own:
            result[:, known] = np.vstack([rows[:, known] - weights / np.diag(inverse), 1 / np.diag(inverse)])
        return result


@dataclass(frozen=True, kw_only=True, repr=False)
class PooledForest(Model):
    """A member is a linear first guess plus a residual from one tree's leaf, or dry if that reading was dry."""

    fits_series = True

    def estimate(self, scene, sampling):
        from sklearn.ensemble import ExtraTreesRegressor
        from sklearn.linear_model import Ridge

        used = np.isfinite(scene.readings) & (scene.readings > 0).any(axis=1, keepdims=True)
        features, roots = Features(scene).values[used], np.sqrt(scene.readings[used])
        guess = Ridge().fit(features, roots)
        residuals = roots - guess.predict(features)
        forest = ExtraTreesRegressor(200, min_samples_leaf=8, max_features=1 / 3, random_state=0)
        leaves = forest.fit(np.column_stack([features, roots - residuals]), roots).apply(
            np.column_stack([features, roots - residuals])
        )
        order = np.argsort(leaves, axis=0).T
        return {"forest": (guess, forest, order, np.sort(leaves, axis=0).T, residuals, roots > 0), "features": {}}

    def predict_sites(self, scene, groups, sites, request):
        (guess, forest, order, leaves, residuals, wet), key = groups["forest"], sites.xy.tobytes()
        if key not in groups["features"]:
            groups["features"][key] = Features(scene, sites).values
        features = groups["features"][key][request.step]
        first, members = guess.predict(features), []
        found = forest.apply(np.column_stack([features, first])).T
        for tree in np.arange(request.members) % len(order):
            low, high = (np.searchsorted(leaves[tree], found[tree], side) for side in ("left", "right"))
            drawn = order[tree, request.rng.integers(low, high)]
            members.append(wet[drawn] * np.maximum(first + residuals[drawn], 0) ** 2)
        result = Prediction.from_draws(np.array(members), request.levels)
        result.members = np.array(members)
        return result
