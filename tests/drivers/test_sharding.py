import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
def test_every_driver_works_on_four_devices():
    """The number of devices is fixed when JAX starts, so these tests get a process of their own."""
    tests = Path(__file__).with_name("on_four_devices.py")
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", "--tb=short", tests]
    done = subprocess.run(
        command, env=os.environ | {"JAX_NUM_CPU_DEVICES": "4"}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout[-5000:]
