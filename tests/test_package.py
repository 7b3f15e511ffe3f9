"""The wheel, installed outside the checkout, runs the main job."""

import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGES = {"jaxdsge": "jaxdsge", "kernels": "jaxdsge/kernels", "models": "jaxdsge/models"}


def test_the_wheel_holds_every_file_under_one_name_and_runs(tmp_path, monkeypatch):
    source, installed = tmp_path / "source", tmp_path / "installed"
    expected = set()
    for folder, place in PACKAGES.items():
        shutil.copytree(
            ROOT / folder, source / folder, ignore=shutil.ignore_patterns("__pycache__")
        )
        files = (x.relative_to(source / folder) for x in (source / folder).rglob("*.*"))
        expected |= {f"{place}/{file.as_posix()}" for file in files}
    for name in "pyproject.toml", "README.md":
        shutil.copy(ROOT / name, source)
    build = "from setuptools import build_meta; build_meta.build_wheel('dist')"
    subprocess.run([sys.executable, "-c", build], cwd=source, check=True, capture_output=True)
    with zipfile.ZipFile(next(source.glob("dist/*.whl"))) as wheel:
        wheel.extractall(installed)
        names = {name for name in wheel.namelist() if ".dist-info/" not in name}
    assert names == expected - {"jaxdsge/kernels.pyi", "jaxdsge/models.pyi"}

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    command = [sys.executable, "-m", "jaxdsge", "solve", "hansen"]
    assert (
        "11.4725" in subprocess.run(command, cwd=installed, capture_output=True, text=True).stdout
    )
