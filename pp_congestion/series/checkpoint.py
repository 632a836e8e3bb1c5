"""A folder with one file for each finished block, and a note of the inputs that they belong to."""

import hashlib
import io
import json
import os
import zipfile
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pp_congestion._version import __version__
from pp_congestion.errors import InputError
from pp_congestion.grid.fingerprint import fingerprint
from pp_congestion.paths import write_atomically
from pp_congestion.period.coupling import coupling_inputs
from pp_congestion.profiles.model import Profiles
from pp_congestion.redispatch.offers import price_inputs
from pp_congestion.series.job import SeriesModel
from pp_congestion.series.ledger import Arrays, Ledger

_INPUTS = "inputs.json"


def describe_inputs(model: SeriesModel, profiles: Profiles, **options: Any) -> dict[str, str]:
    """A hash of each thing that the blocks depend on, under the name by which the user knows it."""
    job, branches = model.job, model.study.grid.branches
    also_read = [
        *price_inputs(job.net, job.options),
        *["controller"] * job.options.run_control,
        *coupling_inputs(job.net),
        *job.exchange.also_read(),
    ]
    inputs = {f"net.{name}": value for name, value in fingerprint(job.net, also_read).items()}
    inputs["the order of the net's rows"] = _hash(model.movers.element, branches.element, model.bids.index.values)
    inputs["the figures that a block holds"] = _hash(np.array(sorted(Ledger(model, 1).arrays(0))))
    inputs["the steps"] = _hash(pd.util.hash_array(profiles.steps.values))
    inputs |= {f"the profile {key}": _hash(*profile) for key, profile in profiles.columns.items()}
    options |= asdict(job.options) | (asdict(job.rule) if job.rule else {})
    options["allocation"] = options.pop("method", None)
    options |= {name: getattr(job, name) for name in ("pricing", "zones", "find_only", "max_confirmed")}
    options |= job.exchange.recorded(job.pricing) | (job.zone_rules or {})
    options |= {"buses": job.detail and job.detail.buses, "simultaneous": job.one_way}
    options |= {"step_hours": job.step_hours, "final_soc": job.final_soc} if len(model.coupling) else {}
    options |= {"outages": asdict(job.outages), "the version of pp_congestion": __version__}
    return inputs | {name: hashlib.sha1(repr(_plain(value)).encode()).hexdigest() for name, value in options.items()}


def _plain(value: Any) -> Any:
    """The same for 100 and 100.0, and for a list and a tuple."""
    if isinstance(value, dict | pd.Series):
        return [(_plain(key), _plain(item)) for key, item in value.items()]
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(item) for item in value]
    return float(value) if isinstance(value, int | float | np.number) else str(value)


def _hash(*arrays: np.ndarray) -> str:
    digest = hashlib.sha1()
    for values in arrays:
        for column in np.atleast_2d(values.T):
            digest.update(np.ascontiguousarray(column).tobytes())
    return digest.hexdigest()


class Checkpoint:
    """Only the caller's process reads and writes it, so workers need no shared disk. It holds no pickles."""

    def __init__(self, folder: str | os.PathLike[str], inputs: dict[str, str]) -> None:
        if not isinstance(folder, str | os.PathLike):
            raise InputError(f"checkpoint must be the path of a folder, not {folder!r}")
        self.folder = Path(folder).expanduser()
        advice = "Pass another folder, or delete this one to start again."
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            note = self.folder / _INPUTS
            known = dict(json.loads(note.read_text())) if note.exists() else None
        except OSError as error:
            raise InputError(f"the checkpoint {self.folder} cannot be used as a folder: {error.strerror}") from error
        except (ValueError, TypeError):
            raise InputError(f"{self.folder / _INPUTS} is damaged, or not that of a checkpoint. {advice}") from None
        if known is None:
            if any(self.folder.glob("block-*.npz")):
                raise InputError(f"the checkpoint {self.folder} has blocks but no {_INPUTS}. {advice}")
            write_atomically(self.folder / _INPUTS, json.dumps(inputs, indent=1).encode())
        elif changed := sorted(name for name in known.keys() | inputs.keys() if known.get(name) != inputs.get(name)):
            differences = ", ".join(changed[:8])
            raise InputError(f"the checkpoint {self.folder} belongs to other inputs: {differences} changed. {advice}")

    def load(self, first: int) -> Arrays | None:
        """The block that starts at this position; None if it is missing or damaged."""
        try:
            with (self.folder / _name(first)).open("rb") as file, np.load(file, allow_pickle=False) as arrays:
                return dict(arrays)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None

    def save(self, first: int, arrays: Arrays) -> None:
        """Store a finished block."""
        buffer = io.BytesIO()
        np.savez(buffer, **arrays)  # type: ignore[arg-type]
        write_atomically(self.folder / _name(first), buffer.getvalue())


def _name(first: int) -> str:
    return f"block-{first:09d}.npz"
