import json

import numpy as np
import pymc as pm
import pytest

from hyetos.errors import InputError
from hyetos.inference import PCDegreesOfFreedom
from hyetos.inference.priors import FAMILIES, Prior, Quantity

DISTRIBUTIONS = [
    pm.Beta.dist(2, 3),
    pm.Cauchy.dist(1, 2),
    pm.DiscreteUniform.dist(0, 4),
    pm.Exponential.dist(3),
    pm.Flat.dist(),
    pm.Gamma.dist(mu=2, sigma=0.5),
    pm.Gumbel.dist(1, 2),
    pm.HalfCauchy.dist(2),
    pm.HalfFlat.dist(),
    pm.HalfNormal.dist(tau=4),
    pm.HalfStudentT.dist(3, 2),
    pm.Interpolated.dist(np.array([0, 1, 4.0]), np.array([1, 3, 0.5])),
    pm.InverseGamma.dist(2, 3),
    pm.Kumaraswamy.dist(2, 3),
    pm.Laplace.dist(1, 2),
    pm.Logistic.dist(1, 2),
    pm.LogitNormal.dist(1, 2),
    pm.LogNormal.dist(1, 2),
    pm.Mixture.dist([0.3, 0.7], [pm.Gamma.dist(2, 3), pm.LogNormal.dist(1, 2)]),
    pm.MvNormal.dist([0, 1], [[1, 0.5], [0.5, 2]]),
    pm.Normal.dist([0, 1], 2),
    pm.Pareto.dist(2, 0.1),
    PCDegreesOfFreedom.dist(8, 0.3),
    pm.Poisson.dist(3),
    pm.SkewNormal.dist(alpha=-2, mu=1, sigma=3),
    pm.StudentT.dist(3, mu=1, sigma=2),
    pm.Triangular.dist(0, 4, 1),
    pm.Truncated.dist(pm.Gamma.dist(2, 3), upper=5),
    pm.Truncated.dist(pm.Normal.dist(2, 3), lower=0.1),
    pm.Uniform.dist(0.1, 4),
    pm.VonMises.dist(1, 2),
    pm.Wald.dist(2, 3),
    pm.Weibull.dist(2, 3),
]


def test_every_family_survives_json_with_its_density():
    seen = set()
    for distribution in DISTRIBUTIONS:
        prior = Prior.of(json.loads(json.dumps(Prior.of(distribution).to_record())))
        value = np.array([1, 3]) if distribution.dtype == "int64" else np.array([0.4, 2.5])
        found, expected = (pm.logp(one, value).eval(mode="FAST_COMPILE") for one in (prior.dist(), distribution))
        np.testing.assert_allclose(found, expected, rtol=1e-6, err_msg=str(prior))
        seen.add(prior.family)
    assert seen == set(FAMILIES)


def test_a_quantity_is_printed_by_name_and_filled_in_by_value():
    extent = Quantity("the extent")
    prior = Prior("LogNormal", mu=(extent / 4).log(), sigma=1.2, upper=2 * extent)
    assert str(prior) == "LogNormal(mu=log(0.25 × the extent), sigma=1.2), up to 2 × the extent"
    assert prior.at({extent: 100}).arguments == {"mu": np.log(25), "sigma": 1.2, "upper": 200}


def test_a_prior_is_cut_off_where_its_parameter_cannot_lie():
    positive = Prior("LogNormal", mu=0, sigma=1)
    assert str(Prior.of(pm.Normal.dist(40, 15)).within_support_of(positive)) == "Normal(mu=40, sigma=15), from 0"
    with pytest.raises(InputError, match="no mass"):
        Prior.of(pm.Uniform.dist(-3, -1)).within_support_of(positive)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (3.0, "not a distribution"),
        (pm.LogNormal, "not a distribution"),
        (pm.Normal.dist() + 1, "not a distribution"),
        ({"family": "sample"}, "not a distribution"),
        ({"family": "Normal", "mu": 0}, "takes mu, sigma"),
        ({"family": "Normal", "mu": "0", "sigma": 1}, "finite number"),
        (pm.LogNormal.dist(0, -1), "positive"),
        (pm.Uniform.dist(3, 1), "below the upper"),
        (pm.Normal.dist(pm.Normal.dist(), 1), "hierarchical"),
        (pm.Moyal.dist(0, 1), "cannot be saved as data"),
    ],
)
def test_what_is_not_a_usable_prior_is_refused(source, message):
    with pytest.raises(InputError, match=message):
        Prior.of(source)
