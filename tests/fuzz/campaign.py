"""Feeds numbered inputs to a target, and gathers one example of each way in which it goes wrong."""

import os
import random
import traceback
from collections import Counter


def seeds(usual):
    first = int(os.environ.get("EPILOOM_FUZZ_FIRST", 0))
    return range(first, first + int(os.environ.get("EPILOOM_FUZZ_INPUTS", usual)))


def campaign(make, attempt, numbers):
    """How often `attempt` gave each outcome, and a report of the exceptions that it let out."""
    outcomes, crashes = Counter(), {}
    for number in numbers:
        made = make(random.Random(number))
        try:
            outcomes[attempt(made)] += 1
        except Exception as error:
            outcomes["crash"] += 1
            frames = traceback.extract_tb(error.__traceback__)
            kind = type(error), frames[-1].filename, frames[-1].lineno
            if kind not in crashes:
                where = "".join(traceback.format_list(frames[-4:]))
                crashes[kind] = f"seed {number}: {error!r:.300}\n{where}{made!s:.3000}"
                print(crashes[kind], end="\n\n", flush=True)
    print(f"{len(numbers):,} inputs: {dict(outcomes.most_common())}")
    return outcomes, "\n\n".join(crashes.values())
