"""Ceilings on what a table may take, each checked before the memory is."""

import os
from dataclasses import dataclass

from epiloom.compiler.common.table_protocol import TableError


@dataclass(frozen=True)
class Limit:
    variable: str
    default: int
    unit: str

    def ceiling(self) -> int:
        setting = os.environ.get(self.variable, "").strip()
        try:
            return int(float(setting)) if setting else self.default
        except (ValueError, OverflowError):
            message = f'The environment variable {self.variable} must be a number, but is "{setting}".'
            raise TableError("too_large", message) from None

    def check(self, amount: int, what: str) -> None:
        if amount > (ceiling := self.ceiling()):
            raise TableError(
                "too_large",
                f"{what} comes to at least {amount:,} {self.unit}, and the limit is {ceiling:,}. "
                f"To raise it, set the environment variable {self.variable}.",
            )


FILE_BYTES = Limit("EPILOOM_MAX_TABLE_BYTES", 100_000_000, "bytes")
CELLS = Limit("EPILOOM_MAX_TABLE_CELLS", 5_000_000, "cells (rows times columns)")
UNZIPPED_BYTES = Limit("EPILOOM_MAX_WORKBOOK_BYTES", 200_000_000, "bytes")
