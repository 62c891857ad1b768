"""The SIMD lane type, the JIT compiler and the cache of machine code."""

# Released programs and standalone scripts reach the cache through the package.
from epiloom.runtime.native.cache import (
    cache_directory,
    compilations,
    invoke,
    is_cached,
    load_module,
    load_source,
)

__all__ = ["cache_directory", "compilations", "invoke", "is_cached", "load_module", "load_source"]
