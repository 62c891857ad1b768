"""Fits a spec's params to its observations. Only `calibration` needs the extra `fit`, and only when it is run."""
