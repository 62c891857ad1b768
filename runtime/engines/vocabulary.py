"""The released name of `prelude`, which modules that were emitted by a release import."""

from epiloom.runtime.engines.prelude import *  # noqa: F403
