"""Timing Dynare, under Octave, on a model file."""

import re
import shutil
import subprocess
import tempfile
from pathlib import Path

_TIMER = """
verbatim;
best = Inf;
for repeat = 1:{repeats}
  tic;
  {statement}
  best = min(best, toc);
end
printf('RESULT'); printf(' %.15g', best, {extra}); printf('\\n');
end;
"""
RESOLVE = "[dr, info] = resol(0, M_, options_, start);"


def time_dynare(
    text: str,
    statement: str = RESOLVE,
    extra: str = "[]",
    repeats: int = 20,
    files: dict[str, str] | None = None,
) -> list[float] | None:
    """The best seconds for `statement` after the model file `text`, then the numbers in `extra`.

    None if Dynare is not installed. `RESOLVE` needs `start`, a copy of `oo_`.
    """
    if shutil.which("octave-cli") is None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        timer = _TIMER.format(repeats=repeats, statement=statement, extra=extra)
        for name, content in {"timed.mod": text + timer, **(files or {})}.items():
            Path(folder, name).write_text(content)
        command = ["octave-cli", "-q", "--eval", "dynare timed nograph"]
        run = subprocess.run(command, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True)
    found = re.search(rb"RESULT (.*)", run.stdout)
    if found is None:
        raise RuntimeError(f"Dynare failed: {(run.stdout + run.stderr).decode()[-800:]}")
    return [float(number) for number in found[1].split()]
