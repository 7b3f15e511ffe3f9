"""`jaxdsge solve` of a small model and a small file, first and later, against `import jax`."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from timing import measure


def main():
    settings = {name: x for name, x in os.environ.items() if not name.startswith(("JAX_", "XLA_"))}
    settings.pop("PYTHONDONTWRITEBYTECODE", None)

    def run(*command, cache=""):
        env = settings | {"XDG_CACHE_HOME": cache, "JAXDSGE_CACHE": "on"}
        subprocess.run(command, env=env, check=True, stdout=subprocess.DEVNULL)

    def first_run(*command):
        with tempfile.TemporaryDirectory() as empty:
            run(*command, cache=empty)

    floor = measure(partial(run, sys.executable, "-c", "import jax"), least=5).warm
    print(f"import jax: {floor:.2f} s")
    for model in "hansen", Path(__file__).parents[1] / "tests/dynare/files/rbc.mod":
        solve = Path(sys.executable).with_name("jaxdsge"), "solve", model
        first = measure(partial(first_run, *solve), least=3).warm
        with tempfile.TemporaryDirectory() as kept:
            later = measure(partial(run, *solve, cache=kept), least=5).warm
        print(Path(model).name)
        print(f"A first run: {first:.2f} s; {first / floor:.2f} times that; target at most 5")
        print(f"A later run: {later:.2f} s; {later / floor:.2f} times that; target at most 2")


if __name__ == "__main__":
    main()
