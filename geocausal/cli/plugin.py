"""The command that packs the QGIS plugin, with a form that follows from the options."""

import argparse
import json
import sys
import zipfile
from importlib.metadata import distribution
from pathlib import Path
from typing import Any

import geocausal
from geocausal.cli.commands import Command
from geocausal.cli.console import Console, Status, check_output, written
from geocausal.cli.options import SECTIONS, in_section
from geocausal.cli.settings import add_path
from geocausal.errors import FileError
from geocausal.files.atomic import replacing
from geocausal.options import Option, Parameter, kinds

# QGIS imports the plugin by this name, so it must not be that of the library.
_FOLDER = "geocausal_qgis"


def _add_arguments(parser: argparse.ArgumentParser) -> None:
    name = f"{_FOLDER}.zip"
    add_path(parser, "--output", f"The zip to write. Default: {name}.", default=name)


def _run(arguments: argparse.Namespace, console: Console) -> Status:
    """Pack the plugin's files, with its form, the library's version and this Python's path."""
    check_output(arguments.output, "--output", (".zip",))
    source = Path(geocausal.__file__).parent / "qgis_plugin"
    texts = {path.name: path.read_text("utf-8") for path in sorted(source.glob("*.py"))}
    metadata = (source / "metadata.txt").read_text("utf-8")
    texts["metadata.txt"] = f"{metadata}version={geocausal.__version__}\n"
    texts["LICENSE"] = _licence(source.parents[1])
    texts["form.json"] = json.dumps(form(), indent=1)
    texts["python.txt"] = sys.executable
    with replacing(arguments.output) as scratch, zipfile.ZipFile(scratch, "w") as archive:
        for name, text in texts.items():
            entry = zipfile.ZipInfo(f"{_FOLDER}/{name}")
            entry.external_attr = 0o100644 << 16
            archive.writestr(entry, text, zipfile.ZIP_DEFLATED)
    files = {"plugin": arguments.output}
    advice = "In QGIS, choose Plugins > Manage and Install Plugins > Install from ZIP."
    console.result(f"{written(files)}\n{advice}", {"files": files})
    return Status.SUCCESS


def form() -> list[dict[str, Any]]:
    """Describe the options on the form as plain data, since the plugin cannot import them."""
    options = [option for section in SECTIONS for option in in_section(section)]
    return [_entry(option, parameter) for option in options for parameter in option.qgis]


def _entry(option: Option, parameter: Parameter) -> dict[str, Any]:
    """Describe one parameter. ``Entry``, in the plugin, says what each key means."""
    kind = option.kind
    layer = parameter.field_of or kind.column_of
    entry: dict[str, Any] = {
        "name": parameter.name or option.flag[2:].replace("-", "_").upper(),
        "label": parameter.label,
        "flag": option.flag,
        "advanced": parameter.advanced,
        "required": parameter.required,
    }
    if kind.is_path:
        return entry | {"widget": "layer", "geometry": parameter.geometry}
    if layer is not None:
        return entry | {"widget": "field", "layer": layer.upper()}
    if kind.is_choice:
        choices = dict(zip(kind.words, kind.labels or kind.words, strict=True))
        if option.default is None:
            choices = {"": parameter.unset} | choices
        if option.needs == (f"{option.section}.file",):
            entry["layer"] = option.section.upper()
        return entry | {"widget": "choice", "choices": choices, "default": option.default or ""}
    if kind is kinds.SWITCH:
        return entry | {"widget": "switch", "default": bool(option.default)}
    if kind.shape == "list":
        return entry | {"widget": "list"}
    if kind.types in ((int,), (float,)) and not kind.words:
        widget = "integer" if int in kind.types else "number"
        return entry | {"widget": widget, "default": option.default, "signed": not option.limit}
    return entry | {"widget": "text"}


def _licence(root: Path) -> str:
    """Return the text of the licence, from a checkout or from the installed package's record."""
    if (root / "pyproject.toml").is_file() and (root / "LICENSE").is_file():
        return (root / "LICENSE").read_text("utf-8")
    text = distribution("geocausal").read_text("licenses/LICENSE")
    if text is None:
        raise FileError("This installation of geocausal lacks its licence. Install it again.")
    return text


PLUGIN = Command(
    """\
Write the QGIS plugin, as a zip to install.

In QGIS, choose Plugins > Manage and Install Plugins > Install from ZIP. The plugin will run
geocausal in the Python that wrote it, unless you choose another in Processing's options.
""",
    _add_arguments,
    _run,
)
