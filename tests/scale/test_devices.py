import os
import socket
import subprocess
import sys
from pathlib import Path

SCRIPT = str(Path(__file__).with_name("on_devices.py"))


def test_two_processes_of_two_devices_agree_with_one_device():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    settings = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    settings |= {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    options = {
        "env": settings,
        "text": True,
        "stdout": subprocess.PIPE,
        "stderr": subprocess.STDOUT,
    }
    runs = [subprocess.Popen([sys.executable, SCRIPT, address, rank], **options) for rank in "01"]
    try:
        for run in runs:
            printed = run.communicate(timeout=600)[0]
            assert "agreed on 4 devices" in printed, printed
    finally:
        for run in runs:
            run.kill()
