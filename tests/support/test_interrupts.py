import subprocess
import sys
from pathlib import Path

import pytest

from ajcjax._kernels import library

pytestmark = pytest.mark.skipif(library.instruction_set() is None, reason="needs the kernels")


def test_ctrl_c_ends_a_solve_and_leaves_the_process_usable(tmp_path):
    script = Path(__file__).with_name("interrupted.py")
    run = subprocess.run(
        [sys.executable, script], cwd=tmp_path, capture_output=True, text=True, timeout=200
    )
    solves = "value", "quiet", "gradient", "jit", "uniformised"
    expected = [f"{name} stopped, and works" for name in solves]
    expected += ["own handler called", "command gave 0, then 130"]
    assert run.stdout.splitlines() == expected, run.stderr
