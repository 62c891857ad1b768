"""Seeded fuzzers. `EPILOOM_FUZZ_INPUTS` is how many inputs to try, and `EPILOOM_FUZZ_FIRST` the first seed."""
