"""Kolmogorov models and wireless Monte-Carlo campaigns, as batches of tensors on PyTorch.

Start with ``train`` or ``fit``, or with ``simulate``. The packages ``ratings``, ``kolmogorov``, ``solvers``,
``wireless``, ``campaigns``, ``reports`` and ``testing`` export the rest. What a package lists in ``__all__`` is
public.

The names are listed in ``__init__.pyi`` and load on first use, so ``import kmtorch`` imports neither torch nor
Lightning.
"""

import lazy_loader

from kmtorch.released import redirects

__version__ = "0.3.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

redirects.install()
