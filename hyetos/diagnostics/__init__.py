"""Checks and figures beyond those at the top of the package. The submodules are internal."""

import lazy_loader as _lazy

__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
