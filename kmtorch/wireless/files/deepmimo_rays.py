"""The ray files of DeepMIMO's scenarios: ``channels{user}.p``, with a column for each ray."""

from dataclasses import replace

import numpy as np

from kmtorch.core.errors import InputError, naming
from kmtorch.io.array_files import ArrayFile
from kmtorch.wireless.files.ray_traces import Traces, check_rays

# The rows are the phase in degrees, the delay, the power in dBm, and the azimuth and zenith of arrival and of
# departure. A flag for the line of sight follows, and in moving scenarios the Doppler terms.
_ROWS = range(8, 12)
_IN_ORDER = [1, 2, 0, 3, 4, 5, 6]  # As ``Traces.of`` takes them.


def has_rays(file: ArrayFile) -> bool:
    tables = [table for table in file.cells.get("p", ()) if table.size]
    return bool(tables) and all(each.ndim == 2 and len(each) in _ROWS and each.dtype.kind == "f" for each in tables)


def read_rays(file: ArrayFile) -> Traces:
    """The places that some ray reaches. The arrays keep the scenario's own orientation."""
    users = file.entries("p")
    tables = []
    for number, rays in enumerate(users, 1):
        if rays.size == 0:
            continue
        table = rays[_IN_ORDER].astype(float)
        with naming(f"{file.name}, user {number}"):
            check_rays(table)
            if not (table[0] >= 0).all() or table[0].max() > 1e-3:
                raise InputError("the second row of p must hold delays in seconds, as DeepMIMO's does.")
        table[2] = np.deg2rad(table[2])
        tables.append(table)
    description = f"DeepMIMO's rays to {len(tables):,} places. Another {len(users) - len(tables):,} have none"
    return replace(Traces.of(tables, list(range(len(tables))), 0, description), turned=False)
