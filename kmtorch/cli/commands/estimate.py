"""``kmtorch estimate``."""

from argparse import Namespace
from pathlib import Path

from kmtorch.cli.arguments import method_options
from kmtorch.cli.main import say
from kmtorch.core.errors import InputError
from kmtorch.io.array_files import read_arrays, write_arrays
from kmtorch.runtime.run_folder import check_output_file
from kmtorch.wireless.files.measurements import Job, process


def run(arguments: Namespace) -> None:
    if arguments.subject is None:
        raise InputError("name the file of measurements.")
    source, file = Path(arguments.subject), read_arrays(arguments.subject)
    out = arguments.out or source.with_name(f"{source.stem}_estimate{'.mat' if file.matlab else '.npz'}")
    check_output_file(out, source, arguments.overwrite)
    results, note = process(
        Job(file, arguments.method, method_options(arguments), arguments.batch_axis, arguments.seed)
    )
    write_arrays(out, results)
    say(f"{note}.\nWrote {out}: {', '.join(results)}.")
