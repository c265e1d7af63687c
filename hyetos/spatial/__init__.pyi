from .variogram import Variogram as Variogram
from .variogram import empirical_variogram as empirical_variogram
from .variogram import fit_variogram as fit_variogram
