import subprocess
import sys
from pathlib import Path


def test_scanners_agree_with_the_library_decoders_under_bounds_checks():
    command = [sys.executable, "-m", "tests.fuzz.decoders", "--rounds", "150"]
    root = Path(__file__).parents[3]
    done = subprocess.run(command, cwd=root, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count("messages agree") == 3
