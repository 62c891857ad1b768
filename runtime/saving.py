"""The released name of `epiloom.runtime.results.saving`."""

from epiloom.runtime.results.saving import *  # noqa: F403
