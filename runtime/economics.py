"""The released name of `epiloom.economics`."""

from epiloom.economics import *  # noqa: F403
from epiloom.economics import __all__ as __all__
