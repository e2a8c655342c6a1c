import subprocess
import sys
from pathlib import Path

import pytest

EXAMPLE = Path(__file__).parents[2] / "examples" / "isotherm.py"


@pytest.mark.extended
def test_without_teqp_it_names_the_install_command():
    code = f"import runpy, sys; sys.modules['teqp'] = None; runpy.run_path({str(EXAMPLE)!r})"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "needs teqp" in result.stderr and "pip install -e '.[examples]'" in result.stderr


@pytest.mark.slow
def test_the_isotherm_follows_the_equation_of_state_and_is_not_run_twice(tmp_path):
    def example():
        # The gas's volume forgets slowly, and its bar must be under 2.5%.
        command = [sys.executable, EXAMPLE, "--quick", "--steps", "30000", "--output", tmp_path]
        result = subprocess.run(command, capture_output=True, encoding="utf-8", errors="replace")
        assert result.returncode == 0, result.stderr
        return result

    first, second = example(), example()
    assert "3/3 points" in first.stderr and "points:" not in second.stderr
    assert first.stdout == second.stdout
    rows = [line.replace("+-", "").split() for line in first.stdout.splitlines()[1:-1]]
    assert len(rows) == 3
    for row in rows:
        for found, error, expected in (map(float, row[1:4]), map(float, row[4:])):
            assert abs(found - expected) < 4 * error < 0.1 * abs(expected)
    assert (tmp_path / "isotherm.png").stat().st_size > 10_000
