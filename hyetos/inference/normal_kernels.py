"""The normal distribution function and its inverse, for compiled code."""

import math

from numba import njit


@njit(cache=True, error_model="numpy")
def normal_cdf(x: float) -> float:
    return 0.5 * math.erfc(-x * 0.7071067811865476)


@njit(cache=True, error_model="numpy")
def normal_quantile(p: float) -> float:
    """Acklam's rational approximation, with a relative error under 1.2e-9."""
    if 0.02425 < p < 0.97575:
        q = p - 0.5
        r = q * q
        top = ((-39.69683028665376 * r + 220.9460984245205) * r - 275.9285104469687) * r + 138.3577518672690
        top = (top * r - 30.66479806614716) * r + 2.506628277459239
        bottom = ((-54.47609879822406 * r + 161.5858368580409) * r - 155.6989798598866) * r + 66.80131188771972
        return q * top / ((bottom * r - 13.28068155288572) * r + 1)
    q = math.sqrt(-2 * math.log(max(p, 1e-300) if p < 0.5 else max(1 - p, 1e-16)))
    top = ((-7.784894002430293e-3 * q - 0.3223964580411365) * q - 2.400758277161838) * q - 2.549732539343734
    top = (top * q + 4.374664141464968) * q + 2.938163982698783
    bottom = ((7.784695709041462e-3 * q + 0.3224671290700398) * q + 2.445134137142996) * q + 3.754408661907416
    return top / (bottom * q + 1) * (1.0 if p < 0.5 else -1.0)
