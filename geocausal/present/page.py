"""A document as one self-contained web page, for readers who do not use Python."""

import base64
import io
import re
from collections.abc import Callable
from functools import partial
from os import PathLike
from pathlib import Path

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from geocausal.errors import InputError, silenced
from geocausal.files.atomic import replacing
from geocausal.messages import parts_of
from geocausal.plots import canvas
from geocausal.present.document import Document, Html, Picture, as_html, reworded, tag
from geocausal.version import __version__

_DPI = 160
_NO_REQUESTS = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
#: The Python in messages that can be put into words. Any other is left out, with its sentence.
_IN_WORDS = {
    "chosen_by='counts'": "the cells taken as chosen for their counts",
    "chosen_by='other'": "the cells taken as chosen for other reasons",
    "kind=": "a split by kind",
    "cross=True": "cross-excitation",
    "cross=False": "a model without cross-excitation",
    'cross="local"': "local cross-excitation",
    'triggering="shared"': "the same triggering with and without treatment",
    'intervals="robust"': "robust intervals",
    "background=Flexible()": "a flexible background",
    "fit.event_study()": "the effect over time",
    "fit.trend_bounds()": "how large a hidden trend would undo the finding",
    "fit.checks.cell_residuals()": "the cells' residuals",
    "fit.checks.super_thinned()": "the residuals",
    "fit.checks.compare()": "a comparison of their likelihoods",
    "Hawkes(lag=, distance=)": "the model those",
    "max_lag": "longest lag",
    "max_distance": "longest distance",
}
#: A keyword argument in plain text. Saved fits hold their notes so.
_KEYWORD = re.compile(r"(?<!\S)[a-z_]+=")
_PYTHON = "\0"
_Size = tuple[float, float]

_STYLE = """
:root { color-scheme: light; --ink: #1a1a1a; --soft: #555; --rule: #d9d9d9; --blue: #005a8f;
  --warn: #a84300; }
* { box-sizing: border-box; }
body { margin: 0 auto; max-width: 49rem; padding: 1.75rem 1.25rem; background: #fff;
  color: var(--ink); font: 1rem/1.55 system-ui, "Segoe UI", Roboto, Helvetica, Arial, sans-serif;
  overflow-wrap: break-word; }
h1 { margin: 0 0 1.25rem; font-size: 2rem; line-height: 1.2; }
h2 { margin: 2.5rem 0 .75rem; padding-top: 1rem; border-top: 1px solid var(--rule);
  font-size: 1.35rem; break-after: avoid; }
li { margin: .4rem 0; }
ul { padding-left: 1.4rem; }
.answer { padding: 1rem 1.25rem; border-left: 5px solid var(--blue); background: #eef5fa; }
.answer.doubted { border-color: var(--warn); background: #fdf3ea; }
.answer p, .answer .table { margin: .6rem 0 0; }
.answer .verdict, .answer .beside { font-size: .925rem; }
.answer .beside { padding-top: .6rem; border-top: 1px solid #00000026; }
.answer.doubted .verdict b { color: var(--warn); }
.answer .warning { color: var(--warn); font-weight: 600; }
.answer .headline { font-size: 1.3rem; font-weight: 600; line-height: 1.35; }
.answer .headline:has(b) { font-size: 1rem; font-weight: 400; }
.answer p:first-child { margin: 0; }
figcaption, footer { color: var(--soft); font-size: .875rem; }
figure { margin: 1.5rem 0; }
img { display: block; max-width: 100%; height: auto; margin: 0 auto .4rem; }
.table { margin: 1.5rem 0; overflow-x: auto; }
table { width: 100%; border-collapse: collapse; font-size: .9rem; }
caption { padding-bottom: .4rem; font-weight: 600; text-align: left; }
th, td { padding: .3rem .5rem; border-bottom: 1px solid var(--rule); text-align: left;
  vertical-align: top; font-variant-numeric: tabular-nums; }
thead th { color: var(--soft); vertical-align: bottom; }
tbody th { font-weight: 500; }
th:first-child { padding-left: 0; }
.numbers tbody th, .facts td { overflow-wrap: anywhere; }
.parameters tr > :nth-child(2), .numbers tr > :nth-child(n+2) { text-align: right; }
.sum tbody tr:last-child > * { font-weight: 700; }
.finding { margin: 0; padding: .6rem 0; border-top: 1px solid var(--rule); font-size: .95rem; }
.finding b { display: block; }
.finding.passed b { color: var(--blue); }
.finding.serious b { color: var(--warn); }
footer { margin-top: 2rem; }
figure, tr, li, .answer, .finding, .table { break-inside: avoid; }
@media screen and (max-width: 34rem) {
  body { padding: 1.25rem .75rem; }
  h1 { font-size: 1.5rem; }
  .answer { padding: .75rem; }
  .answer .headline { font-size: 1.1rem; }
  table { font-size: .78rem; }
  th, td { padding: .3rem .25rem; }
}
@page { margin: 18mm; }
@media print {
  html { font-size: 10.5pt; }
  body { max-width: none; padding: 0; }
  img { max-height: 95mm; width: auto; }
  picture img { max-height: 108mm; }
  .table { overflow: visible; }
  h2 + p { break-after: avoid; break-inside: avoid; }
  .table { margin: 1rem 0; }
}
"""


def write_page(path: str | PathLike[str], title: str, make: Callable[[], Document]) -> None:
    """Make a document and write it, with its title as its heading. A bad path fails first."""
    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise InputError(
            f"The report is a web page, so name it .html, not {Path(path).name!r}. For a PDF, "
            "print the page from a browser."
        )
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", content=_NO_REQUESTS, **{"http-equiv": "Content-Security-Policy"}),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("link", rel="icon", href="data:,"),
        tag("title", title),
        tag("style", Html(_STYLE)),
    )
    with replacing(path) as scratch:
        blocks = reworded(make(), without_python).blocks
        main = tag("main", tag("h1", title, dir="auto"), *map(as_html, blocks))
        body = tag("body", main, tag("footer", f"Made with geocausal {__version__}."))
        page = f"<!DOCTYPE html>\n{tag('html', head, body, lang='en')}\n"
        scratch.write_text(page, encoding="utf-8", errors="replace")


def without_python(said: str) -> str:
    """Put a message's Python into words, or leave out the advice that names it.

    Such advice is a sentence, or the end of one that follows a colon or a semicolon.
    """
    text = "".join(
        _KEYWORD.sub(_PYTHON, part) if isinstance(part, str) else f"{_PYTHON}<{part.python}>"
        for part in parts_of(said)
    )
    kept = []
    for sentence in sentences(text):
        sentence = re.sub(f"[:;] [^:;]*{_PYTHON}.*", ".", sentence)
        for python, words in _IN_WORDS.items():
            sentence = sentence.replace(f"{_PYTHON}<{python}>", words)
        if _PYTHON not in sentence:
            kept.append(sentence)
    if not kept:  # A finding must not vanish, so its Python is spelt out.
        return " ".join(re.sub(r"\bfit\.(?=\w)|[()=_]", " ", said).split()).replace(" .", ".")
    return " ".join(kept)


def sentences(text: str) -> list[str]:
    """Split a text into its sentences."""
    return re.split(rf"(?<=\.) (?=[A-Z\d{_PYTHON}])", text)


def picture(
    draw: Callable[..., Axes],
    caption: str,
    size: _Size = canvas.CHART_SIZE,
    on_a_phone: _Size | None = None,
) -> Picture:
    """Return the block of a picture. ``draw`` takes ``ax``, and the sizes are in inches."""
    return Picture(caption, partial(_image, draw, size, on_a_phone))


def _image(draw: Callable[..., Axes], size: _Size, on_a_phone: _Size | None) -> Html:
    """Draw without pyplot, and whatever the user's style."""
    # A title at a fixed height spares matplotlib from measuring all the ticks, time and again.
    with matplotlib.style.context(["default", {"font.size": 11, "axes.titley": 1.0}]):
        sheet = Figure(figsize=size, dpi=_DPI, layout=canvas.LAYOUT)
        FigureCanvasAgg(sheet)  # It keeps one renderer, and so the sizes of the texts.
        with silenced():  # A picture gives the cause of whatever is not identified.
            title = draw(ax=sheet.subplots()).get_title()
        image = tag("img", src=_encoded(sheet), alt=title)
        if on_a_phone is None:
            return image
        sheet.set_size_inches(on_a_phone)
        narrow = tag("source", media="screen and (max-width: 34rem)", srcset=_encoded(sheet))
        return tag("picture", narrow, image)


def _encoded(sheet: Figure) -> str:
    """Lay a figure out, and crop it. Left to do either, ``savefig`` would draw it twice."""
    ConstrainedLayoutEngine(compress=True).execute(sheet)
    sheet.set_layout_engine(None)
    box = sheet.get_tightbbox().padded(0.1)
    png = io.BytesIO()
    sheet.savefig(png, format="png", bbox_inches=box, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()
