"""The sampler for several sensors that see one latent field y through a probit hurdle.

    P(sensor l is wet) = Φ(offset_l + gain_l · (μ_π + β y)),   its log amount ~ N(level_l + slope_l · y, noise_l)

Sensor 0 is the reference, with level 0, slope 1, offset 0 and gain 1.
"""
