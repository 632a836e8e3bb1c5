"""The variables in a MAT file. SciPy's reader can crash on a damaged one, so it runs in a process of its own."""

import pickle
import subprocess
import sys
from pathlib import Path
from typing import Any

from pp_congestion.errors import InputError

_READER = """
import pickle, sys
sys.path[:] = sys.argv[2:]
from scipy.io import loadmat
try:
    answer = loadmat(sys.argv[1], simplify_cells=True)
except NotImplementedError:
    answer = "MAT files of version 7.3 are not read; save the case with the option -v7"
except Exception as error:
    answer = f"cut off, or not a MAT file ({error})"
sys.stdout.buffer.write(pickle.dumps(answer))
"""


def read_variables(path: Path) -> dict[str, Any]:
    """The variables by name, with structs as dicts."""
    command = [sys.executable, "-P", "-c", _READER, str(path), *filter(None, sys.path)]
    done = subprocess.run(command, capture_output=True, stdin=subprocess.DEVNULL, check=False)
    if done.returncode:
        raise InputError(f"damaged, or not a MAT file: SciPy's reader stopped with the code {done.returncode}")
    answer = pickle.loads(done.stdout)  # written by the lines above, and not taken from the file
    if isinstance(answer, str):
        raise InputError(answer)
    return answer
