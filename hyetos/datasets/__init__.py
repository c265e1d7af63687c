"""Scenes to try Hyetos on: simulated ones with a known truth, and public ones that are downloaded once."""

import lazy_loader as _lazy

__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
