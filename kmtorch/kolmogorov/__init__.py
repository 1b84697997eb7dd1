"""The Kolmogorov model: using it, scoring it and reading it. ``kmtorch.fit`` trains one.

The public names are listed in ``__init__.pyi``, and load on first use.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__all__ += ["load"]  # ``kmtorch.load``, which knows the table of models. ``released.aliases`` serves it here.
