"""The SIMD lane type, the JIT compiler and the cache of machine code."""

# Standalone scripts, the released ones too, reach the cache through the package.
from epiloom.runtime.native.cache import invoke, load_module

__all__ = ["invoke", "load_module"]
