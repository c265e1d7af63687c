from .fusion import simulate_fusion as simulate_fusion
from .moisture_flux import simulate_mountain_rain as simulate_mountain_rain
from .public import germany as germany
from .public import openmrg as openmrg
from .public import openrainer as openrainer
from .satellites import simulate_swaths as simulate_swaths
from .storm import simulate_storm as simulate_storm
from .varying_bias import simulate_biased_series as simulate_biased_series
