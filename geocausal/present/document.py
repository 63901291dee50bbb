"""A document of sentences, tables and pictures, and its three forms: text, HTML and JSON.

The blocks hold plain text and no markup, so whatever a user wrote stays text in every form.
"""

import re
import textwrap
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from html import escape
from typing import Any, TypeAlias

from geocausal.messages import Message

_WIDTH = 100
#: In a notebook, whose own style sets every cell to the right.
_NOTEBOOK_STYLE = (
    ".geocausal th, .geocausal td, .geocausal caption { text-align: left !important; } "
    ".geocausal .numbers tr > :nth-child(n+2) { text-align: right !important; }"
)


@dataclass(frozen=True)
class Paragraph:
    """Some sentences, perhaps after a label. The ``kind`` is its class in HTML."""

    text: str
    label: str = ""
    kind: str = ""


@dataclass(frozen=True)
class Items:
    """A list of paragraphs."""

    items: Sequence[Paragraph]


@dataclass(frozen=True)
class Table:
    """Rows of text, each led by its name. In a table of the kind "numbers", they align right."""

    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    kind: str = "numbers"


@dataclass(frozen=True)
class Picture:
    """A picture with its caption. Only HTML shows it."""

    caption: str
    #: Draws it, and returns the HTML.
    drawn: Callable[[], "Html"] = field(repr=False)


@dataclass(frozen=True)
class Section:
    """Blocks that belong together. A section with none is left out."""

    heading: str
    blocks: Sequence["Block"]
    kind: str = ""


Block: TypeAlias = Paragraph | Items | Table | Picture | Section


class Document:
    """Sentences and tables, which print as text, and show as HTML in a notebook."""

    def __init__(self, blocks: Iterable[Block]) -> None:
        self.blocks = _not_empty(blocks)

    def __repr__(self) -> str:
        return _text(self.blocks)

    def _repr_html_(self) -> str:
        style = tag("style", Html(_NOTEBOOK_STYLE))
        return tag("div", style, *map(as_html, self.blocks), class_="geocausal")


def items(texts: Iterable[str]) -> Items:
    """Make a list of sentences."""
    return Items([Paragraph(text) for text in texts])


def paragraphs(blocks: Iterable[Block]) -> Iterator[Paragraph]:
    """Yield every paragraph, in the order of reading."""
    for block in blocks:
        match block:
            case Paragraph():
                yield block
            case Items():
                yield from block.items
            case Section():
                yield from paragraphs(block.blocks)


def unsaid(notes: Iterable[str], earlier: Iterable[Block]) -> list[str]:
    """Keep the notes whose first sentence is in no earlier block, and in no earlier note."""
    said = " ".join(paragraph.text for paragraph in paragraphs(earlier))
    kept = []
    for note in notes:
        if note.partition(". ")[0] not in said:
            kept.append(note)
            said += " " + note
    return kept


def reworded(document: Document, reword: Callable[[str], str]) -> Document:
    """Pass the sentences through a function, and those cells of tables that name Python."""

    def cell(text: str) -> str:
        return reword(text) if isinstance(text, Message) else text

    def changed(block: Any) -> Any:
        match block:
            case Paragraph():
                return replace(block, text=reword(block.text))
            case Items():
                return Items([changed(item) for item in block.items])
            case Table():
                return replace(block, rows=[[cell(text) for text in row] for row in block.rows])
            case Section():
                return replace(block, blocks=[changed(inner) for inner in block.blocks])
        return block

    return Document(map(changed, document.blocks))


def _not_empty(blocks: Iterable[Block]) -> list[Block]:
    kept: list[Block] = []
    for block in blocks:
        match block:
            case Paragraph(text="") | Table(rows=[]):
                continue
            case Items():
                if listed := [item for item in block.items if item.text]:
                    kept.append(Items(listed))
            case Section():
                if inner := _not_empty(block.blocks):
                    kept.append(replace(block, blocks=inner))
            case _:
                kept.append(block)
    return kept


# Text


def _text(blocks: Sequence[Block]) -> str:
    """Put a blank line between blocks, but none between paragraphs that have labels."""
    text = ""
    was_labelled = False
    for block in blocks:
        is_labelled = isinstance(block, Paragraph) and bool(block.label)
        if written := _block_as_text(block):
            text += ("\n" if is_labelled and was_labelled else "\n\n") + written
            was_labelled = is_labelled
    return text.lstrip("\n")


def _block_as_text(block: Block) -> str:
    match block:
        case Paragraph():
            return _wrapped(f"{block.label} {block.text}".strip(), "", "  " if block.label else "")
        case Items():
            texts = (f"{item.label} {item.text}".strip() for item in block.items)
            return "\n".join(_wrapped(text, "- ", "  ") for text in texts)
        case Table():
            return _table_as_text(block)
        case Section(heading=""):
            return _text(block.blocks)
        case Section():
            return f"{block.heading}\n{'-' * len(block.heading)}\n{_text(block.blocks)}"
    return ""


def _table_as_text(table: Table) -> str:
    """Align the columns. In a table of words, the last column wraps."""
    rows = [table.header, *table.rows] if table.header else table.rows
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [table.caption] if table.caption else []
    for row in rows:
        if "numbers" in table.kind:
            numbers = map(str.rjust, row[1:], widths[1:])
            lines.append("  ".join([row[0].ljust(widths[0]), *numbers]).rstrip())
        else:
            lead = "  ".join(map(str.ljust, row[:-1], widths)) + "  "
            lines.append(_wrapped(row[-1], lead, " " * len(lead)) or lead.rstrip())
    return "\n".join(lines)


def _wrapped(text: str, first: str, others: str) -> str:
    return textwrap.fill(
        text,
        _WIDTH,
        initial_indent=first,
        subsequent_indent=others,
        break_on_hyphens=False,
        break_long_words=False,
    )


# HTML


class Html(str):
    """Markup that is already safe."""


def tag(name: str, /, *children: str, **attributes: str) -> Html:
    """Make an element. Children that are not `Html` are escaped, and so are all attributes."""
    given = {key.rstrip("_"): value for key, value in attributes.items() if value}
    opening = name + "".join(f' {key}="{escape(value)}"' for key, value in given.items())
    if name in ("img", "meta", "link", "source"):
        return Html(f"<{opening}>")
    inner = "".join(child if isinstance(child, Html) else escape(child) for child in children)
    return Html(f"<{opening}>{inner}</{name}>")


def as_html(block: Block) -> Html:
    """Write one block as HTML."""
    match block:
        case Paragraph():
            return _paragraph_as_html("p", block)
        case Items():
            return tag("ul", *(_paragraph_as_html("li", item) for item in block.items))
        case Table():
            return _table_as_html(block)
        case Picture():
            return tag("figure", block.drawn(), tag("figcaption", block.caption))
    heading = [tag("h2", block.heading)] if block.heading else []
    return tag("section", *heading, *map(as_html, block.blocks), class_=block.kind)


def _paragraph_as_html(name: str, paragraph: Paragraph) -> Html:
    label = [tag("b", paragraph.label), " "] if paragraph.label else []
    # No line may break inside a p-value.
    text = re.sub(r"\(p (\S+) ", "(p\N{NO-BREAK SPACE}\\1\N{NO-BREAK SPACE}", paragraph.text)
    return tag(name, *label, text, class_=paragraph.kind)


def _table_as_html(table: Table) -> Html:
    def cell(text: str) -> Html:
        if table.kind != "facts":
            text = re.sub(r"(?<!\w)-(?=\d)", "\N{MINUS SIGN}", text)
        return tag("td", text)

    parts = [tag("caption", table.caption)] if table.caption else []
    if table.header:
        names = (tag("th", text, scope="col") for text in table.header)
        parts.append(tag("thead", tag("tr", *names)))
    rows = (
        tag("tr", tag("th", name, scope="row", dir="auto"), *map(cell, rest))
        for name, *rest in table.rows
    )
    return tag("div", tag("table", *parts, tag("tbody", *rows), class_=table.kind), class_="table")


# JSON


def as_json(block: Block) -> dict[str, Any]:
    """Write one block as its ``type`` and its fields."""
    fields = {"type": type(block).__name__.lower(), **vars(block)}
    match block:
        case Items():
            fields["items"] = [as_json(item) for item in block.items]
        case Section():
            fields["blocks"] = [as_json(inner) for inner in block.blocks]
        case Picture():
            del fields["drawn"]
    return fields
