"""The benchmarks run and print their tables. What they measure is not tested."""

import re
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.extended
@pytest.mark.parametrize(
    ("arguments", "rows"),
    [
        ("steps --systems lj256", 3),
        pytest.param("diatomics", 2, marks=pytest.mark.slow),
    ],
)
def test_a_table_of_ratios_with_their_spread(arguments, rows):
    command = [sys.executable, "-m", "benchmarks", *arguments.split(), "--rounds=1", "--threads=1"]
    result = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[2])
    assert result.returncode == 0, result.stderr
    assert len(re.findall(r"\| [\d.]+ \([\d.]+ to [\d.]+\) \|", result.stdout)) == rows
