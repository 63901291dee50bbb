"""The files that a command writes, which are checked before the work begins, and its tables."""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from geocausal.core.inference.estimate import Estimate
from geocausal.errors import FileError, InputError
from geocausal.files.atomic import replacing, scratch_folder
from geocausal.files.writing import formats
from geocausal.present.document import Document, Table

HTML = (".html", ".htm")
PICTURE = (".png", ".svg", ".pdf")
FIT_LAYERS = ("cells", "events", "flows", "parameters", "estimands", "settings")
SCENARIO_LAYERS = ("cells", "estimands", "settings")


def check_output(
    path: Path, flag: str, suffixes: Sequence[str], inputs: Iterable[Path] = ()
) -> None:
    """Refuse a path that cannot be written, or whose writing would replace an input."""
    for source in inputs:
        # Two paths may lead to one file through links, or in another letter case.
        if path.exists() and source.exists() and path.samefile(source):
            raise InputError(f"{flag} would overwrite the input {source}. Choose another name.")
    if path.is_dir():
        raise FileError(f"{path} is a folder. Give {flag} a file, such as result{suffixes[0]}.")
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{flag} must end in {' or '.join(suffixes)}, but is {path.name!r}.")
    folder = path.resolve().parent
    if not folder.is_dir():
        raise FileError(f"The folder {folder} does not exist. Create it, or change {flag}.")
    try:
        with scratch_folder(folder):
            pass
    except OSError as error:
        raise FileError(f"Cannot write in {folder}: {error.strerror}. Change {flag}.") from None


def check_layers(path: Path, flag: str, layers: Sequence[str], inputs: Sequence[Path]) -> None:
    """Check a GeoPackage or a set of shapefiles, and that nothing of the user's is in its way."""
    check_output(path, flag, (".gpkg", ".shp"), inputs)
    if path.suffix.lower() == ".shp":
        for sibling in formats.companions(path):
            check_output(sibling, flag, (sibling.suffix,), inputs)
    else:
        formats.check_room(path, layers, saving=layers == FIT_LAYERS)


def write_picture(
    plot: Callable[..., Any],
    path: Path,
    size: tuple[float, float],
    layout: Any,
    title: str | None = None,
) -> None:
    """Save what a method draws on some axes, without a window."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=size, layout=layout)
    ax = plot(ax=figure.add_subplot())
    if title:
        ax.set_title(title)
    with replacing(path) as scratch:
        figure.savefig(scratch, dpi=150, bbox_inches="tight")


def in_per_cent(change: Estimate) -> str:
    """Write a change in per cent, with its interval."""
    if change.not_identified:
        return str(change)
    value, lower, upper = (change.rounded(x) for x in (change.value, change.lower, change.upper))
    return f"{value}% (95% interval {lower}% to {upper}%)"


def aligned(rows: dict[str, Any]) -> str:
    """Set names and values in two columns."""
    texts = [(name, str(value)) for name, value in rows.items()]
    return repr(Document([Table("", [], texts, "facts")]))
