"""Sweeps over the observation ratio. Imported on first use, so that a worker starts at once."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
