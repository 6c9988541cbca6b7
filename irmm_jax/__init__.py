"""Exact moment dynamics of the inelastic rough Maxwell model of a granular gas, in JAX."""

import lazy_loader as _lazy_loader

__version__ = "0.3.0"

# __init__.pyi lists the public names. Each is imported when first used, so that `irmm --help`
# need not wait for JAX.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
