"""``geocausal init``."""

import argparse

from geocausal.cli.console import Console, Status, written
from geocausal.cli.outputs import check_output
from geocausal.cli.settings import add_flags, as_path, from_flags, study_text
from geocausal.errors import FileError
from geocausal.files.atomic import replacing

DESCRIPTION = """\
Write a study file, with a comment on every option.

  geocausal init
  geocausal init quakes.toml --events quakes.csv --model etas

It takes the flags of 'geocausal fit', and fills in their keys.
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments."""
    parser.usage = "%(prog)s [STUDY] [flags]"
    parser.add_argument(
        "study", nargs="?", type=as_path, default="study.toml", metavar="STUDY",
        help="The file to write, which must not exist. Default: study.toml.",
    )  # fmt: skip
    add_flags(parser)


def run(arguments: argparse.Namespace, console: Console) -> Status:
    """Write the study file."""
    path = arguments.study
    check_output(path, "STUDY", (".toml",))
    if path.exists():
        raise FileError(f"{path} exists already. Edit it, or name another file.")
    text = study_text(from_flags(arguments), path.parent)
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8")
    files = {"study": path}
    console.result(f"{written(files)}\nEdit it, then give it to 'geocausal fit'.", {"files": files})
    return Status.SUCCESS
