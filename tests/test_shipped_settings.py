"""Every method once more, compiled as it is for users. Optimised code rounds differently."""

import os
import subprocess
import sys
from pathlib import Path

from support import QUICK_FLAGS


def test_every_method_agrees_with_a_known_answer_when_optimized():
    flags = [flag for flag in os.environ["XLA_FLAGS"].split() if flag not in QUICK_FLAGS]
    suite = Path(__file__).with_name("test_every_method.py")
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", "--optimized"]
    done = subprocess.run(
        [*command, suite, "-k", "agrees"],
        env=os.environ | {"XLA_FLAGS": " ".join(flags)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
