"""The ``skhsmm`` command."""

import argparse
import re
import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

from joblib import Parallel, cpu_count, delayed
from tqdm import tqdm

from . import __version__

# The analysis brings JAX and scikit-learn, so it is imported only once the arguments are parsed.
if TYPE_CHECKING:
    from .actigraphy._analysis import Job, Outcome

__all__ = ["main"]

_READER_FLAGS: dict[str, dict[str, Any]] = {
    "activity_column": {"metavar": "NAME", "help": "the column to take as activity"},
    "time_column": {"metavar": "NAME", "help": "the column of time stamps"},
    "dayfirst": {
        "action": argparse.BooleanOptionalAction,
        "help": "whether 01/02/2024 is in February",
    },
    "decimal": {"choices": [".", ","], "metavar": "SIGN", "help": "the decimal sign, . or ,"},
    "encoding": {"metavar": "NAME", "help": "the text encoding, such as shift_jis"},
    "timezone": {"metavar": "ZONE", "help": "where it was recorded, such as Europe/Berlin"},
    "start": {"metavar": "TIME", "help": "the first time of a table without time stamps"},
    "epoch": {"metavar": "LENGTH", "help": "the length of its rows: seconds, or such as 5min"},
    "absent": {
        "choices": ["missing", "zero"],
        "default": "missing",
        "help": "zero, if a table lists only the minutes with steps",
    },
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command.

    Parameters
    ----------
    argv : list of str, optional
        The arguments; by default those of the process.

    Returns
    -------
    int
        The exit status: 0 if all went well, 1 if a recording failed, and 2 for a mistake in the
        command.
    """
    arguments = _parser().parse_args(argv)
    try:
        return _analyze(arguments)
    except (ValueError, OSError) as error:
        _say(f"skhsmm: error: {error}")
        return 2
    except KeyboardInterrupt:
        _say("skhsmm: interrupted; the recordings that had finished are kept")
        return 130


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="skhsmm", description="Hidden semi-Markov models for wearables.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"skhsmm {__version__}")
    command = parser.add_subparsers(required=True, dest="command").add_parser(
        "analyze",
        help="find rest periods in recordings, and write a report on each",
        description="Write states, rest periods, the fitted model and a report for each recording, "
        "and a cohort table for several. A research tool: rest is not clinically scored sleep.",
        allow_abbrev=False,
    )
    add = command.add_argument
    add("files", nargs="*", type=Path, metavar="FILE", help="a file of recordings, or a folder")
    add("--out", type=Path, required=True, metavar="DIR", help="gets a folder for each recording")
    add("--demo", action="store_true", help="analyze a simulated recording")
    add("--overwrite", action="store_true", help="replace earlier results in DIR")
    add("--jobs", type=int, metavar="N", help="processor cores to use (default: all)")
    add("--seed", type=int, default=0, metavar="N", help="seed of the sampler (default: 0)")
    reading = command.add_argument_group("reading", "Needed only when an error asks for one.")
    for name, settings in _READER_FLAGS.items():
        reading.add_argument(_flag(name), **settings)
    return parser


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _analyze(arguments: argparse.Namespace) -> int:
    """Run ``skhsmm analyze``, and return its exit status."""
    from .actigraphy._analysis import Job, Source, find_sources
    from .actigraphy._outputs import COHORT, check_targets, clear_drafts, folder_names, write_cohort

    if not (arguments.files or arguments.demo):
        raise ValueError("give at least one FILE, or --demo for a simulated recording")
    if arguments.jobs is not None and arguments.jobs < 1:
        raise ValueError(f"--jobs must be 1 or more, got {arguments.jobs}")
    if not 0 <= arguments.seed < 2**32:
        raise ValueError(f"--seed must be from 0 to {2**32 - 1}, got {arguments.seed}")

    options = {name: getattr(arguments, name) for name in _READER_FLAGS}
    files = _expand(arguments.files)
    sources = find_sources(files, options) + [Source()] * arguments.demo
    # A person with several files is named by their identifier alone.
    paths = [source.path if len(source.parts) < 2 else Path() for source in sources]
    names = folder_names(paths, [source.subject for source in sources])
    folders = [arguments.out / name for name in names]
    check_targets(arguments.out, folders, files, arguments.overwrite)
    clear_drafts(arguments.out, folders)
    n_workers = min(arguments.jobs or cpu_count(), len(sources))
    threads = arguments.jobs and arguments.jobs // n_workers
    jobs = [
        Job(source, folder, options, arguments.seed, threads)
        for source, folder in zip(sources, folders, strict=True)
    ]

    outcomes = _run(jobs, n_workers)
    failed = sum(bool(outcome.error) for outcome in outcomes)
    if len(jobs) > 1:
        write_cohort(arguments.out, [outcome.row() for outcome in outcomes])
        _say(f"{len(jobs) - failed} of {len(jobs)} analyzed: {arguments.out / COHORT}", sys.stdout)
    return int(failed > 0)


def _expand(paths: list[Path]) -> list[Path]:
    """List each file once, with folders replaced by the files directly in them."""
    from .actigraphy._readers.sources import files_in

    files: dict[Path, Path] = {}
    for path in paths:
        for file in files_in(path):
            files.setdefault(file.absolute(), file)
    return list(files.values())


def _run(jobs: list["Job"], n_workers: int) -> list["Outcome"]:
    """Analyze the recordings, print each outcome as it comes, and return all in the jobs' order."""
    from .actigraphy._outputs import REPORT, refresh_cohort

    finished, outcomes = _as_they_finish(jobs, n_workers), {}
    for outcome in tqdm(finished, total=len(jobs), unit="recording", disable=len(jobs) == 1):
        notes = [_in_flags(note) for note in outcome.notes]
        outcome = outcome._replace(notes=notes, error=_in_flags(outcome.error))
        for note in outcome.notes:
            _say(f"skhsmm: warning: {outcome.job.name}: {note}")
        if outcome.error:
            _say(f"skhsmm: error: {outcome.job.name}: {outcome.error}")
        else:
            refresh_cohort(outcome.job.folder.parent, outcome.row())
            _say(f"{outcome.job.name}: {outcome.job.folder / REPORT}", sys.stdout)
        outcomes[outcome.job.folder] = outcome
    return [outcomes[job.folder] for job in jobs]


def _as_they_finish(jobs: list["Job"], n_workers: int) -> Iterator["Outcome"]:
    """Yield each job's outcome as it finishes, and an error for the rest if a worker dies."""
    from .actigraphy._analysis import Outcome, analyze

    waiting = {job.folder: job for job in jobs}
    parallel = Parallel(n_workers, return_as="generator_unordered", batch_size=1)
    try:
        for outcome in parallel(delayed(analyze)(job) for job in jobs):
            del waiting[outcome.job.folder]
            yield outcome
    except BrokenExecutor:
        problem = "a worker process was stopped, perhaps for lack of memory; try fewer --jobs"
        yield from (Outcome(job, {}, [], problem) for job in waiting.values())


def _in_flags(message: str) -> str:
    """Rewrite the readers' advice, which names keyword arguments, to name the command's flags."""
    message = message.replace("dayfirst=True", "--dayfirst")
    message = message.replace("dayfirst=False", "--no-dayfirst").replace("decimal=", "--decimal ")
    message = message.replace("absent='zero'", "--absent zero")
    message = message.replace("start and epoch", "--start and --epoch")
    message = message.replace("start=", "--start ")
    advice = rf"(\bpass (?:its )?)({'|'.join(_READER_FLAGS)})\b"
    return re.sub(advice, lambda match: match[1] + _flag(match[2]), message)


def _say(line: str, stream: TextIO | None = None) -> None:
    """Print a line above the progress bar, escaping what the terminal cannot show safely."""
    stream = stream or sys.stderr
    encoding = getattr(stream, "encoding", None) or "utf-8"
    line = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in line)
    tqdm.write(line.encode(encoding, "backslashreplace").decode(encoding), file=stream)
