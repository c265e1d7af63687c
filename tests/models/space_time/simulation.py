"""The space-time field run forwards, without its sampler's code. Its priors are held at those of a template scene."""

import numpy as np

import hyetos as hy
from hyetos.inference.distributions import pc_prior
from hyetos.models.censored.predict import Surface, correlation_of
from hyetos.models.censored.priors import named
from hyetos.models.space_time import learning
from hyetos.spatial.covariance import Correlation


class Template:
    def __init__(self, scene):
        self.record = hy.SpaceTimeField().record(scene)
        self.designs = list(learning.designs_of(self.record, range(scene.step_count)))
        self.steps = learning.problems_of(self.record, self.designs)[0]
        self.surfaces = [Surface(design, self.record.sites) for design in self.designs]

    def prior_draw(self, rng):
        xy, count = self.record.sites.xy, self.steps[0].problem.prior_sd.size

        def gaussian(covariance):
            return np.linalg.cholesky(covariance) @ rng.standard_normal(len(xy))

        offset = rng.normal(0, [[0.7], [0.3], [0.3]], (3, count))
        scatter = rng.lognormal(np.log(0.6), 0.4, count)
        sds = rng.lognormal(np.log([[0.25, 0.12], [0.15, 0.08]]), 0.7)
        range_km = rng.lognormal(np.log(0.35 * self.record.extent), 0.6)
        lasting, eye = Correlation(range_km, smooth=0.5, broad=0.3).between(xy, xy), np.eye(len(xy))
        slack = np.array([step.slack for step in self.steps])
        scores = rng.normal(np.array([step.regressors for step in self.steps]) @ offset, np.hypot(scatter, slack))
        theta = np.array(
            [s.problem.prior_mean + s.problem.prior_sd * z for s, z in zip(self.steps, scores, strict=True)]
        )
        own, nu = [named(self.designs[0].parameters, row) for row in theta], pc_prior.quantile(rng.random(len(theta)))
        return {
            "offset": offset,
            "scatter": scatter,
            "persistence": 1 / (1 + np.exp(-rng.normal(-1, 1))),
            "pattern_sd": sds,
            "pattern_range_km": range_km,
            "pattern": np.array([gaussian(smooth**2 * lasting + local**2 * eye) for smooth, local in sds]),
            "theta": theta,
            "nu": nu,
            "innovation": np.array([gaussian(correlation_of(s).between(xy, xy) + s["nugget"] * eye) for s in own]),
            "error_variance": nu[:, None] / rng.chisquare(nu[:, None], (len(nu), len(xy))),
        }

    def laws(self, state):
        """For each step: the mean and sd of the latent values, and the power."""
        field = 0.0
        for t, (design, step, surface) in enumerate(zip(self.designs, self.steps, self.surfaces, strict=True)):
            own, rho = named(design.parameters, state["theta"][t]), state["persistence"] * step.follows
            (trend, amplitude), renewal = surface.drift(own), np.sqrt(1 - rho**2)
            field, amplitude = rho * field + renewal * state["innovation"][t], amplitude * np.exp(state["pattern"][1])
            mean = trend + own["beta"][design.pattern_term] * state["pattern"][0] + amplitude * field
            if design.grids:
                contrast = state["pattern"][0] - state["pattern"][0].mean()
                mean += own["beta"][design.pattern_term - 1] * step.wetness * contrast
            yield mean, amplitude * renewal * np.sqrt(own["nugget"] * state["error_variance"][t]), own["power"]

    def readings_given(self, state, rng):
        readings = []
        for design, (mean, sd, power) in zip(self.designs, self.laws(state), strict=True):
            rain = design.link.unit * np.maximum(1 + power * rng.normal(mean, sd), 0) ** (1 / power)
            readings.append(np.where(design.read, np.round(rain, 1), np.nan))
        return np.array(readings)

    def kernel_for(self, readings):
        changed = []
        for template, rain in zip(self.designs, readings, strict=True):
            design = type(template).__new__(type(template))
            design.__dict__ = {k: v for k, v in vars(template).items() if k not in ("order", "problem")}
            design.wet, design.lower = rain > 0, np.where(rain > 0, rain - 0.05, 0)
            design.upper = np.where(template.read, rain + 0.05, template.upper)
            changed.append(design)
        return learning.kernel_of(self.record, learning.problems_of(self.record, changed)[0])
