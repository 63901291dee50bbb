"""The page that lists every option of a study, made from the program's own table of them."""

import re

from geocausal.cli.options import OPTIONS, SECTIONS, in_section
from geocausal.options import Option

_INTRODUCTION = """\
# Options of a study

Each option is both a key of a [study file](command-line.md#study-files) and a flag of
`geocausal fit`. The headings are the study file's tables.
"""


def page() -> str:
    """Return the page as Markdown."""
    lines = [_INTRODUCTION]
    for section, purpose in SECTIONS.items():
        lines += [f"## `[{section}]`", "", _as_text(purpose), ""]
        for option in in_section(section):
            lines += [f"`{option.key}`, or `{option.flag}`", f": {_meaning(option)}", ""]
    return "\n".join(lines)


def _meaning(option: Option) -> str:
    """Return an option's help, with the words that it takes and the option that it needs."""
    sentences = [_as_text(option.help)]
    if option.kind.words:
        sentences.append(f"It takes {_as_text(option.kind.description)}.")
    if len(option.needs) > 1:
        needed, *values = option.needs
        choices = " or ".join(f"`{value}`" for value in values)
        sentences.append(f"It applies only if `{OPTIONS[needed].flag}` is {choices}.")
    return " ".join(sentences)


def _as_text(text: str) -> str:
    """Escape what Markdown would take for markup."""
    return re.sub(r"[\\`*_|<\[\]]", r"\\\g<0>", text)
