"""Identify x[t+1] = A x[t] + B u[t] + offset from logs with missing samples.

The public interface is the list in ``__init__.pyi``. Each name is imported on first use.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
