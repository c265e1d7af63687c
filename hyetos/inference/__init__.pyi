from .distributions.icar import ICAR as ICAR
from .distributions.pc_distribution import PCDegreesOfFreedom as PCDegreesOfFreedom
from .distributions.von_mises_field import VonMisesField as VonMisesField
from .steps.mars_model import Mars as Mars
from .steps.nu_step import NuStep as NuStep
