"""``kmtorch solve``."""

import sys
from argparse import Namespace

from kmtorch.cli.arguments import method_options
from kmtorch.cli.main import say
from kmtorch.core.errors import InputError, naming
from kmtorch.core.tensors import as_tensor
from kmtorch.io.array_files import write_arrays
from kmtorch.io.bqp_files import read_problems
from kmtorch.io.files import write_csv
from kmtorch.runtime.run_folder import check_output_file
from kmtorch.solvers.bqp import METHODS, solve_bqp


def run(arguments: Namespace) -> None:
    if arguments.subject is None:
        raise InputError("name the file of problems to solve.")
    options, sign = method_options(arguments), -1 if arguments.maximise else 1
    METHODS.find(arguments.method, options)
    if arguments.out is not None:
        check_output_file(arguments.out, arguments.subject, arguments.overwrite)
    arrays = read_problems(arguments.subject, arguments.batch_axis)
    with naming(arguments.subject):
        S, v = (sign * as_tensor(name, array).double() for name, array in zip("Sv", arrays, strict=True))
        found = solve_bqp(S, v, arguments.method, bound=arguments.bound, seed=arguments.seed, **options)
    columns = {"objective": sign * found.objective + 0}
    if found.lower_bound is not None and found.optimal is not None:
        columns |= {"bound": sign * found.lower_bound + 0, "optimal": found.optimal}
    if arguments.out is not None:
        write_arrays(arguments.out, {"x": found.x, **columns})
        say(f"Wrote {arguments.out}: x, one row for each problem, and {', '.join(columns)}.")
        return
    bits = (" ".join(map(str, x)) for x in found.x.int().tolist())
    rows = zip(range(1, len(v) + 1), *(column.tolist() for column in columns.values()), bits, strict=True)
    write_csv(sys.stdout, ("problem", *columns, "x"), rows)
