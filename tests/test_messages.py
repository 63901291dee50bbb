"""Messages keep their parts, so that the command line can word them without reading them."""

import ast
import copy
import pickle
import re
from functools import cache
from pathlib import Path
from string import Formatter

import pytest

from geocausal.cli.console import with_flags
from geocausal.cli.options import OPTIONS
from geocausal.cli.power import _OWN
from geocausal.diagnostics.findings import Finding, Verdict
from geocausal.errors import GeocausalWarning, InputError, warn
from geocausal.messages import Message, argument, in_python, joined, keyword, phrase

PACKAGE = Path(__file__).parents[1] / "geocausal"
FLAGS = {option.key: option.flag for option in OPTIONS.values() if option.section == "events"}
FLAGS |= {"max_lag": "--max-lag", "cross": "--cross"}
REMEDY = Message("Lower {max_lag}.")


@pytest.mark.parametrize(
    ("message", "python", "command_line"),
    [
        (REMEDY, "Lower max_lag.", "Lower --max-lag."),
        (Message("Give {time=}."), "Give time=.", "Give --time."),
        (Message("{time=}", time=["a b", "c"]), "time=['a b', 'c']", "--time 'a b' --time c"),
        (Message("{max_lag=:.2g}", max_lag=1.54), "max_lag=1.5", "--max-lag 1.5"),
        (Message("{crs='EPSG:4326'}"), "crs='EPSG:4326'", "--events-crs EPSG:4326"),
        (Message("{dayfirst=True}"), "dayfirst=True", "--dayfirst"),
        (Message("{dayfirst=False}"), "dayfirst=False", "--no-dayfirst"),
        (Message("{cross=False}"), "cross=False", "--cross no"),
        (Message("{cache_dir=}"), "cache_dir=", "cache_dir="),
        (Message("{:,} of {!r}", 1200, "a"), "1,200 of 'a'", "1,200 of 'a'"),
        (keyword("x", "="), "x=", "--x"),
        (argument("x", "$(lon)"), "x='$(lon)'", "--x '$(lon)'"),
        (phrase("KDE()", "--background kde"), "KDE()", "--background kde"),
        (in_python("fit.levels()"), "fit.levels()", "fit.levels() (in Python)"),
    ],
)
def test_a_message_has_two_wordings(message, python, command_line):
    assert message == python
    assert with_flags(message, FLAGS) == command_line


@pytest.mark.parametrize("text", ["max_lag", "time=3", "{crs=}", "{", "fit.daite()", "KDE()"])
def test_the_user_s_text_is_never_reworded(text):
    assert with_flags(text, FLAGS) == text
    assert with_flags(text + Message(" {} ", text) + text, FLAGS) == f"{text} {text} {text}"


@pytest.mark.parametrize(
    "passed_on",
    [
        lambda message: "First. " + message + " Last.",
        lambda message: joined(["First.", "", message]),
        lambda message: Message("In the design: {}", InputError(message)),
        lambda message: pickle.loads(pickle.dumps(InputError(message))),
        lambda message: with_flags(message, {}),
        lambda message: Verdict.of([Finding("a", False, 0.0, "Bad.", message, 1.0)]).text,
        copy.deepcopy,
    ],
)
def test_the_parts_survive_being_passed_on(passed_on):
    said = passed_on(REMEDY)
    assert "Lower max_lag." in str(said)
    assert "Lower --max-lag." in with_flags(said, FLAGS)


def test_a_warning_keeps_its_parts():
    with pytest.warns(GeocausalWarning, match="^Lower max_lag") as caught:
        warn(REMEDY)
    assert with_flags(caught[0].message, FLAGS) == "Lower --max-lag."


# The tests below read the source.

#: The command line's own messages are in its own words, and it never calls the others.
NOT_REWORDED = ("cli", "qgis_plugin", "datasets.py", "plots", "page.py", "messages.py")
BUILDERS = {"Message", "argument", "in_python", "keyword", "phrase"}
KEYWORDS = {option.key for option in [*OPTIONS.values(), *_OWN]} | {"size", "spells"}
#: Stands for a value in an f-string.
VALUE = "…"
NAMES_PYTHON = re.compile(
    rf"(?<![\w.(])({'|'.join(KEYWORDS)}|{VALUE})=(?![\"=])"
    rf"|\b({'|'.join(name for name in KEYWORDS if '_' in name)})\b"
    r"|(?<![\w.])(fit\.[\w.]+|Hawkes|ETAS|Flexible|KDE|LogLinear|read_events|cells_from_\w+)\("
    r"|\bevents\["
)
#: The starts of texts that no command can show.
EXEMPT = (
    "variants must be a dict",
    "With no variants, sensitivity",
    "priors must be like",
    "The covariate … was a Python function",
    "This study has no rings",
    "coefficients variances week",  # The keys of a saved record.
)


@cache
def sources():
    """Return the name and the syntax tree of each module whose messages are reworded."""
    found = []
    for file in sorted(PACKAGE.rglob("*.py")):
        name = file.relative_to(PACKAGE)
        if not set(name.parts) & set(NOT_REWORDED):
            found.append((name, ast.parse(file.read_text(encoding="utf-8"))))
    return found


def called(node):
    """Return the name of the function that a node calls, if it is a plain call."""
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        return node.func.id
    return None


def plain_texts(node):
    """Yield each text that the command line would show as it is, with its line."""
    if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
        return  # A docstring.
    if called(node) in ("phrase", "in_python"):
        return
    if called(node) == "Message":
        pieces = [text for text, *_ in Formatter().parse(node.args[0].value)]
        yield node.lineno, " ".join(pieces)
        for value in node.args[1:]:
            yield from plain_texts(value)
    elif isinstance(node, ast.JoinedStr):
        pieces = [part.value if isinstance(part, ast.Constant) else VALUE for part in node.values]
        yield node.lineno, "".join(pieces)
    elif isinstance(node, ast.Constant) and isinstance(node.value, str):
        yield node.lineno, node.value
    else:
        for child in ast.iter_child_nodes(node):
            yield from plain_texts(child)


def test_every_template_is_a_literal_that_takes_its_values():
    for name, tree in sources():
        for call in (node for node in ast.walk(tree) if called(node) == "Message"):
            where = f"{name}:{call.lineno}"
            template, *values = call.args
            assert isinstance(template, ast.Constant), where
            fields = [field for _, field, _, _ in Formatter().parse(template.value)]
            assert fields.count("") == len(values), where
            assert {f"{given.arg}=" for given in call.keywords} <= set(fields), where
            assert {field.partition("=")[0] for field in fields if field} <= KEYWORDS, where


def test_no_plain_text_tells_a_user_of_the_command_line_to_type_python():
    found = []
    for name, tree in sources():
        for line, text in plain_texts(tree):
            if " " in text and NAMES_PYTHON.search(text) and not text.startswith(EXEMPT):
                found.append(f"{name}:{line}: {text}")
    assert not found, "Write these with geocausal.messages:\n" + "\n".join(found)


def variables_with_messages(statements):
    """Return the names to which some statements assign a message."""
    names = set()
    for node in statements:
        is_assignment = isinstance(node, ast.Assign | ast.AnnAssign | ast.AugAssign)
        if is_assignment and any(called(part) in BUILDERS for part in ast.walk(node)):
            targets = node.targets if isinstance(node, ast.Assign) else [node.target]
            names.update(ast.unparse(target) for target in targets)
    return names


def test_no_f_string_drops_the_parts_of_a_message():
    found = []
    for name, tree in sources():
        constants = variables_with_messages(tree.body)
        for function in (node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)):
            nodes = list(ast.walk(function))
            messages = constants | variables_with_messages(nodes)
            for node in nodes:
                if not isinstance(node, ast.FormattedValue):
                    continue
                value = ast.unparse(node.value)
                if value in messages or called(node.value) in BUILDERS or "advice." in value:
                    found.append(f"{name}:{node.lineno}: {value}")
    assert not found, "Add these with +, or through a Message:\n" + "\n".join(found)
