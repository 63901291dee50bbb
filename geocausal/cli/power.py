"""The command that plans a study, from policies that are invented in past events."""

import argparse
from dataclasses import replace
from typing import Any

from geocausal.cli import inputs
from geocausal.cli.commands import Command, check_refits
from geocausal.cli.console import (
    HTML,
    PICTURE,
    Console,
    Status,
    check_output,
    write_picture,
    written,
)
from geocausal.cli.head_start import head_start
from geocausal.cli.model import background_maker, read_background
from geocausal.cli.options import FITTING, OPTIONS
from geocausal.cli.settings import (
    Settings,
    add_flag,
    add_flags,
    add_study_file,
    from_flags,
    settle,
)
from geocausal.errors import InputError
from geocausal.options import Option, kinds
from geocausal.planning import Power
from geocausal.planning.designs import WAYS
from geocausal.present.document import Document, paragraphs, reworded

_DAYS = replace(kinds.DAYS, shape="list")
#: The command's own flags. Those under ``power`` are keywords of ``events.ppcausal.power``.
_OWN = [
    Option("power.before", "--before", _DAYS, 365,
           "Required. The days of events that the study would have before the policy."),
    Option("power.after", "--after", _DAYS, 365, "Required. The days that it would have after."),
    Option("power.treatment", "--treatment", kinds.COLUMNS, "treated",
           "The cells' column that marks those to treat. Default: treated."),
    Option("power.count", "--count", replace(kinds.INTEGER, shape="list"), 10,
           "A number of cells to treat, in place of a column or a zone."),
    Option("power.choose", "--choose", replace(kinds.choice(*WAYS), shape="list"), "block",
           "How those cells are chosen. Default: lot."),
    Option("power.n", "--policies", kinds.INTEGER, 40,
           "The number of invented policies for each design. Default: 40."),
    Option("power.n_jobs", "--jobs", kinds.INTEGER, 2,
           "The number of processes. Default: -1, for every core."),
    Option("power.checkpoint", "--checkpoint", kinds.PATH, "power.jsonl",
           "A .jsonl that records each policy, so that a second run resumes."),
    Option("files.report", "--output", kinds.PATH, "power.html",
           "One HTML page with the answer, the picture and the tables."),
    Option("files.picture", "--picture", kinds.PATH, "power.png",
           "The picture alone: .png, .svg or .pdf."),
    Option("page.title", "--title", kinds.TEXT, "Planning the patrols", "The page's heading."),
]  # fmt: skip
_SUFFIXES = {"report": HTML, "picture": PICTURE}
#: The sections that say what a fit writes, and the options whose flags mean something else here.
_OF_A_FIT = (
    *("bootstrap", "output", "fit.cell", "fit.weight", "fit.kind"),
    *(option.name for option in OPTIONS.values() if option.flag in {own.flag for own in _OWN}),
)
#: Those that describe a real policy, and have no meaning for an invented one.
_OF_A_POLICY = (
    *("treatment_table", "dose_table", "period.treatment_end", "period.dayfirst"),
    *("policy.arm", "policy.dose", "fit.labels"),
)
_DATE_HELP = "When a real policy began, if one did. The history ends there."


def _add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s [STUDY] --before DAYS --after DAYS [flags]"
    add_study_file(parser)
    for option in _OWN:
        add_flag(parser, option)
    date = replace(OPTIONS["period.treatment_time"], kind=kinds.MOMENT, help=_DATE_HELP)
    options = (OPTIONS | {date.name: date}).values()
    add_flags(parser, [one for one in options if not _is_in(one, _OF_A_FIT + _OF_A_POLICY)])


@head_start()
def _run(arguments: argparse.Namespace, console: Console) -> Status:
    """Read the history, run the invented policies, and write what they found."""
    given = Settings(from_flags(arguments, _OWN))
    own = given["power"]
    files = given["files"]
    title = given["page"].get("title")
    if not {"before", "after"} <= set(own):
        raise InputError("Give --before and --after: the study's days on either side of a policy.")
    if title is not None and "report" not in files:
        raise InputError("--title has no use without --output.")
    settings = _settings(arguments, own)
    flags = {option.key: option.flag for option in _OWN}
    for key, path in files.items():
        check_output(path, flags[key], _SUFFIXES[key], settings.inputs)
    check_refits({key: value for key, value in own.items() if key != "n"}, settings.inputs)
    keywords = inputs.fit_arguments(settings, console) | settings["period"] | settings["policy"]
    with console.about("background"):
        make = background_maker(settings)
    console.has_study_file = settings.file is not None
    console.plan(3 + len(files))

    console.step("Reading the events")
    events, time = inputs.read_events(settings, console)
    console.step("Making the cells")
    cells = inputs.read_cells(settings, console, events)
    keywords["background"], cells, events = read_background(make, settings, console, cells, events)
    if "count" not in own and "treatment" in settings["cells"]:
        keywords["treatment"] = settings["cells"]["treatment"]
    console.step("Analysing invented policies")
    with console.about("events", "cells", *FITTING, **flags):
        power = events.ppcausal.power(cells, time=time, progress=console.progress, **keywords | own)
        said = reworded(power._account(), console.with_flags)
    for key, path in files.items():
        console.step(f"Writing {path.name}")
        if key == "report":
            power.report(path, title=title)
        else:
            from geocausal.plots import canvas  # It imports matplotlib, which is slow.

            write_picture(power.plot, path, canvas.CHART_SIZE, canvas.LAYOUT)
    record = _record(power, said) | {"files": files}
    console.result(f"{said!r}\n\n{written(files)}".strip(), record)
    return Status.SUCCESS


def _is_in(option: Option, names: tuple[str, ...]) -> bool:
    return option.section in names or option.name in names


def _settings(arguments: argparse.Namespace, own: dict[str, Any]) -> Settings:
    """Lay the flags over any study file, and refuse what only a real policy can have."""
    flags = from_flags(arguments)
    if arguments.study is None and not flags:
        raise InputError("Give a study file, or at least --events and --cells.")
    if "count" in own and "zone.file" in flags:
        raise InputError("--zone and --count both say which cells are treated. Give one.")
    if "treatment" in own:  # As in a fit, it excludes a zone.
        flags["cells.treatment"] = own["treatment"][0]
    settings = settle(arguments.study, flags, required=("events.file", "cells.file"))
    if settings.values.keys() & {"fit.count", "fit.cell", "fit.weight"}:
        raise InputError("A plan needs single events with places of their own, and no weights.")
    for name in settings.values:
        if _is_in(OPTIONS[name], _OF_A_POLICY):
            raise InputError(
                f"The key {OPTIONS[name].key} under [{OPTIONS[name].section}] describes a real "
                "policy. An invented one starts in all its cells at once, and is the same in each. "
                "Use a copy of the study file without that key."
            )
    for option in _OWN:
        if option.section == "power" and option.key in settings["fit"]:
            raise InputError(
                f"The key {option.key} under [fit] cannot be used in planning a study, where "
                f"{option.flag} means something else. Use a copy of the study file without it."
            )
    return settings


def _record(power: Power, said: Document) -> dict[str, Any]:
    """Return the fields of the JSON. Those at the top are of the first design."""

    def texts(kind: str) -> list[str]:
        return [f"{p.label} {p.text}".strip() for p in paragraphs(said.blocks) if p.kind == kind]

    designs = power.designs.reset_index().to_dict("records")
    return {
        "detectable": designs[0]["detectable"],
        "false_alarms": designs[0]["false_alarms"],
        "warnings": texts("warning"),
        "answers": texts("headline"),
        "notes": texts("note"),
        "designs": designs,
        "table": power.table.to_dict("records"),
        "policies": power.policies.to_dict("records"),
    }


POWER = Command(
    """\
Plan a study: find how small an effect past events could show.

  geocausal power --events crimes.csv --cells precincts.gpkg --before 1095 --after 365
  geocausal power --events crimes.csv --cells precincts.gpkg --before 1095 \\
      --after 365 --after 730 --count 10 --count 20 --choose block --output power.html
  geocausal power study.toml --before 365 --after 180

It invents policies in the past events, plants effects, and analyses each as 'geocausal fit' would.
Flags that are repeated give designs to compare. A study file gives the events, the cells and the
model. If it has a treatment_time, the history ends there.
""",
    _add_arguments,
    _run,
)
