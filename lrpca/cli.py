"""The `lrpca` command. Heavy modules are imported late, so that `--help` answers at once."""

import argparse
import errno
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from operator import length_hint
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from lrpca import __version__
from lrpca.video import OUTPUTS

if TYPE_CHECKING:
    from lrpca.io.document import Document

_FAILED, _BAD_INPUT, _INTERRUPTED = 1, 2, 130
_VIDEO_OPTIONS = ("sensitivity", "scale", "start", "end", "outputs")
_TABLE_OPTIONS = ("missing", "columns", "sheet", "variable", "header", "decimal", "encoding")
_PACKED = (".gz", ".bz2", ".xz", ".zst", ".zip")
_NO_ROOM = {errno.ENOSPC, errno.EDQUOT, errno.EFBIG}
# How torch says that it is short of memory, on the CPU and on a device.
_TORCH_SHORT = ("DefaultCPUAllocator", "out of memory")

Summary = dict[str, Any]


def main(argv: Sequence[str] | None = None) -> int:
    args = _parser().parse_args(argv)
    try:
        with _termination_as_interrupt(), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("default", UserWarning)
            summary = _run(args)
    except KeyboardInterrupt:
        return _fail("interrupted; nothing was written", _INTERRUPTED)
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and not any(x in str(error) for x in _TORCH_SHORT):
            raise
        remedy = "try --scale 0.5 for a video, or fewer --columns for a matrix"
        return _fail(f"out of memory; {remedy}" + f" ({error})" * bool(error.args), _FAILED)
    except ConnectionError as error:
        return _fail(error, _FAILED)
    except OSError as error:
        if error.errno in _NO_ROOM:
            return _fail(f"no space to write {args.out}; free some or use another disk", _FAILED)
        cause = f"{error.filename}: {error.strerror}; check the path" if error.filename else error
        return _fail(cause, _BAD_INPUT)
    except (ValueError, TypeError) as error:
        return _fail(error, _BAD_INPUT)
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        _say(f"warning: {message}")
    if not args.quiet:
        seconds = summary["timings"]["total"]
        found = f"{summary['status']}, rank {summary['rank']}"
        found += f", {summary['outliers']:,} outliers" if "outliers" in summary else ""
        _say(f"{found}, {seconds:.1f} s; results in {args.out}")
    return 0


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        sys.exit(_fail(f"{message}; see --help", _BAD_INPUT))


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="lrpca",
        description="Split footage from a fixed camera into background and moving objects, or a "
        "matrix into a low-rank part and sparse outliers.",
        allow_abbrev=False,
    )
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument(
        "input",
        nargs="?",
        type=Path,
        metavar="INPUT",
        help="a video, a folder of frames, a TIFF stack, a table (.csv, .tsv, .txt, .xlsx, "
        ".parquet), or a matrix or stack of frames (.npy, .npz, .mat)",
    )
    source.add_argument("--demo", action="store_true", help="use a generated street scene")
    add = parser.add_argument
    add("-o", "--out", type=Path, required=True, help="the folder for the results")
    add("--overwrite", action="store_true", help="replace earlier results in that folder")
    add("-q", "--quiet", action="store_true", help="print only warnings and errors")
    add("--version", action="version", version=f"lrpca {__version__}")

    fit = parser.add_argument_group("the low-rank fit")
    fit.add_argument("--rank", type=int, metavar="R", help="default: found from the data")
    model = fit.add_mutually_exclusive_group()
    model.add_argument("--method", metavar="M", help="lrpca (default), lrpca-paper, altproj, ...")
    model.add_argument("--checkpoint", metavar="C", help="a trained network: a name or a file")
    fit.add_argument("--device", metavar="D", help="default: cuda if present, else cpu")

    add = parser.add_argument_group("tables and arrays").add_argument
    add("--missing", action="append", metavar="CODE", help="marks a gap, as in --missing=-200")
    add("--columns", metavar="LIST", help="the data: names, numbers from 0, or ranges FIRST:LAST")
    add("--sheet", metavar="NAME", help="the sheet of a workbook")
    add("--variable", metavar="NAME", help="the array in a .npz or .mat file")
    add("--header", choices=("yes", "no"), help="whether the first row of numbers is a header")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", metavar="NAME", help="the code page of a text table, such as cp1251")

    add = parser.add_argument_group("video").add_argument
    add("--sensitivity", type=float, metavar="S", help="above 1 finds fainter objects (default 1)")
    add("--scale", type=float, metavar="F", help="resize the frames; 0.5 halves each side")
    add("--start", type=int, metavar="FRAME", help="the first frame to use, counted from 0")
    add("--end", type=int, metavar="FRAME", help="the frame to stop before")
    add(
        "--outputs",
        type=lambda names: [name.strip() for name in names.split(",")],
        metavar="LIST",
        help=f"what to write, separated by commas: {', '.join(OUTPUTS)} (default: all, but the "
        "last only for still images)",
    )
    return parser


def _run(args: argparse.Namespace) -> Summary:
    from lrpca.io.document import Selection
    from lrpca.io.formats import holds_numbers, read_document
    from lrpca.scale.command import place_in_job

    options = _given(args, _TABLE_OPTIONS)
    if not args.demo and not args.input.exists():
        raise FileNotFoundError(f"{args.input} does not exist; check the path")
    if not args.demo and args.input.suffix.lower() in _PACKED:
        raise ValueError(f"{args.input} is compressed; unpack it first")
    args.quiet |= place_in_job(None if options else args.input) > 0
    if not args.demo and holds_numbers(args.input):
        if "header" in options:
            options["header"] = options["header"] == "yes"
        document = read_document(args.input, Selection(**options))
        if document.values.ndim > 2:
            return _split_video(document.values, args)
        return _split_matrix(document, args)
    for name in options:
        raise ValueError(f"--{name} is for tables and arrays, not for video; leave it out")
    if args.demo:
        from lrpca.video.demo import Street

        return _split_video(Street(), args)
    return _split_video(args.input, args)


def _split_video(footage: Any, args: argparse.Namespace) -> Summary:
    from lrpca.video.separation import separate

    options = _given(args, _VIDEO_OPTIONS)
    outputs = options.pop("outputs", None)
    separation = separate(footage, **_fit_options(args), **options)
    with _progress_bar(args, "frame", length_hint(separation)) as bar:
        return separation.save(
            args.out, outputs, overwrite=args.overwrite, progress=lambda _: bar.update()
        )


def _split_matrix(document: "Document", args: argparse.Namespace) -> Summary:
    from lrpca.matrix_job import split_document
    from lrpca.scale.command import split_file, wants_blocks

    for name in _given(args, _VIDEO_OPTIONS):
        raise ValueError(f"--{name} is for video, and {args.input} is a matrix; leave it out")
    with _progress_bar(args, "layer", None) as bar:
        options: dict[str, Any] = {**_fit_options(args), "progress": lambda _: bar.update()}
        whole = not _given(args, _TABLE_OPTIONS)
        if whole and wants_blocks(args.input, options.get("method", "lrpca")):
            return split_file(args.input, args.out, overwrite=args.overwrite, **options)
        return split_document(document, args.input, args.out, args.overwrite, **options)


def _given(args: argparse.Namespace, names: Sequence[str]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(args, name)) is not None}


def _fit_options(args: argparse.Namespace) -> dict[str, Any]:
    import torch

    from lrpca.network.checkpoint import load_pretrained

    device = args.device or ("cuda" if torch.cuda.is_available() else "cpu")
    options = {"rank": args.rank, "device": device}
    if args.checkpoint is not None:
        options["method"] = load_pretrained(args.checkpoint)
    elif args.method is not None:
        options["method"] = args.method
    return options


def _progress_bar(args: argparse.Namespace, unit: str, total: int | None) -> Any:
    from tqdm import tqdm

    if sys.stderr.isatty():
        return tqdm(total=total, unit=unit, disable=args.quiet, leave=False)
    # In a log: seldom, and not before the input has proved sound.
    return tqdm(total=total, unit=unit, disable=args.quiet, delay=1, mininterval=2)


@contextmanager
def _termination_as_interrupt() -> Iterator[None]:
    """So that `kill` cleans up as Ctrl-C does."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)


def _say(message: str) -> None:
    print("lrpca:", *message.splitlines(), file=sys.stderr)


def _fail(cause: object, code: int) -> int:
    _say(f"error: {cause}")
    return code
