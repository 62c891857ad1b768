"""A command whose reader stops early, as `head` does."""

import os
import subprocess
import sys


def test_a_command_still_saves_its_file_when_nothing_reads_what_it_prints(tmp_path):
    (tmp_path / "decay.epi").write_text(
        "time 0 to 2 days\nstate A\ninit A = 10\nflow leave: A -> outside rate 1 / day\noutput left = A\n"
    )
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-u", "-m", "epiloom", "run", "decay.epi", "--out", "left.csv"]
    try:
        status = subprocess.call(command, cwd=tmp_path, stdout=writer, stderr=writer, timeout=300)
    finally:
        os.close(writer)
    assert status == 0
    assert "left" in (tmp_path / "left.csv").read_text()
