"""Explains the usual slips in YAML and JSON in plain words.

A YAML parser reports where it could not go on, which is often a line or more below the slip.
"""

import json
import re

import yaml

_CHARACTER_HINTS = {
    "```": "remove the Markdown fence",
    "\N{NO-BREAK SPACE}": "replace the no-break space with a plain one",
    "\t": "indent with spaces, not tabs",
}
_KEY = r"\s*(?:- +)?([\w-]{1,40})"
_LINE_SLIPS = {
    r"\s*-([A-Za-z{\[].*)": "a space is missing after the dash; write - {0}",
    _KEY + r":(\S.*)": "a space is missing after the colon; write {0}: {1}",
    _KEY + r" *= *(.*)": "a key takes a colon, not an equals sign; write {0}: {1}",
}
_NO_COLON = "a colon is missing; write it like key: value"
_OPEN_QUOTATION = "a quotation mark is never closed"
_INDENTATION = (
    "this line is indented wrongly; keys of one mapping, and dashes of one list, start in one column"
)


def json_hint(text: str, error: json.JSONDecodeError) -> str:
    """Returns what to add to the parser's message, which may be nothing."""
    position = error.pos
    before, after = text[:position].rstrip()[-1:], text[position : position + 200]
    if after.startswith(("//", "/*", "#")):
        return "; JSON has no comments"
    if (before == "," and after.startswith(("]", "}"))) or re.match(r",\s*[]}]", after):
        return "; remove the comma after the last item"
    if re.search(r"[0-9],$", text[max(0, position - 2) : position]) and after[:1].isdigit():
        return "; write a decimal point, not a comma"
    if after.startswith(("'", "\u201c", "\u201e")):
        return "; use plain double quotes"
    nearby = "".join(text.split("\n", error.lineno)[max(0, error.lineno - 2) : error.lineno])
    return next((f"; {hint}" for mark, hint in _CHARACTER_HINTS.items() if mark in nearby), "")


def explain_yaml_error(text: str, error: yaml.MarkedYAMLError) -> tuple[int, str]:
    """Returns the number of the line with the slip, and the cause."""
    problem, context = str(error.problem), str(error.context)
    if error.problem_mark is None:
        return 1, problem
    # From here on, lines count from 0. `start` is where the unfinished key, list or quotation begins.
    stop, column = error.problem_mark.line, error.problem_mark.column
    start = error.context_mark.line if error.context_mark else stop
    lines = [*text.split("\n", stop + 1)[: stop + 1], *[""] * (stop + 1)][: stop + 1]
    above = next((n for n in reversed(range(stop)) if lines[n].strip()[:1] not in ("", "#")), stop)
    for number in stop, above:
        line = lines[number]
        for mark, hint in _CHARACTER_HINTS.items():
            if mark in (line[: _indent(line)] if mark == "\t" else line):
                return number + 1, hint
    if "escape" in problem or "hexdecimal" in problem:
        return stop + 1, "a backslash between double quotes has a special meaning; use single quotes"
    if "quoted scalar" in context:
        return start + 1, _OPEN_QUOTATION
    if "flow" in context and error.context_mark:
        return _in_brackets(lines, problem, start, stop, column)
    if "simple key" in context:
        return start + 1, _line_slip(lines[start]) or _NO_COLON
    if "cannot start any token" in problem or "alias" in context or "anchor" in context:
        return stop + 1, "a value that starts with a sign such as @, %, * or & needs quotes around it"
    if "mapping values" in problem:
        return _unexpected_colon(lines, above, stop, column)
    if "block" in context or "document start" in problem:
        if column > _indent(lines[stop]):
            return _text_after_value(lines, stop, column)
        if slip := _line_slip(lines[stop]):
            return stop + 1, slip
        return stop + 1, _INDENTATION
    if "sequence entries" in problem:
        return stop + 1, "a list with dashes starts on the line below its key"
    return stop + 1, problem


def _indent(line: str) -> int:
    return len(line) - len(line.lstrip())


def _line_slip(line: str) -> str | None:
    for pattern, cause in _LINE_SLIPS.items():
        if match := re.fullmatch(pattern, line[:200]):
            return cause.format(*(part.strip()[:40] for part in match.groups()))
    return None


def _in_brackets(lines: list[str], problem: str, start: int, stop: int, column: int) -> tuple[int, str]:
    if "node content" in problem:
        if not lines[stop][column:].strip() or lines[stop][column] == "-":
            opened = (n for n in reversed(range(stop + 1)) if re.search(r"[\[{]", lines[n]))
            return next(opened, stop) + 1, "a bracket is never closed"
        return stop + 1, "a value is missing, or there is a comma too many"
    opening, closing = "[]" if "]" in problem else "{}"
    rest = "".join(lines[start:])
    if rest.count(opening) > rest.count(closing) and (stop > start or closing not in lines[stop]):
        return start + 1, f"this {opening} is never closed with {closing}, or a comma is missing after it"
    return stop + 1, f"a comma is missing before column {column + 1}, or a value there needs quotes"


def _unexpected_colon(lines: list[str], above: int, stop: int, column: int) -> tuple[int, str]:
    """The parser took the text before this colon as part of a value."""
    if ": " in lines[stop][:column]:
        return stop + 1, "a value with a colon in it needs quotes, and each key needs its own line"
    if slip := _line_slip(lines[above]):
        return above + 1, slip
    if not re.search(r":(\s|$)", lines[above]):
        return above + 1, _NO_COLON
    return stop + 1, _INDENTATION


def _text_after_value(lines: list[str], stop: int, column: int) -> tuple[int, str]:
    before, character = lines[stop][column - 1 : column], lines[stop][column : column + 1]
    if character in ("]", "}"):
        return stop + 1, f"this {character} closes nothing"
    if before in ("'", '"') and lines[stop][:column].count(before) == 1:
        # This mark was meant to open a quotation, but it closed one from above.
        opened = (n for n in reversed(range(stop)) if before in lines[n])
        return next(opened, stop) + 1, _OPEN_QUOTATION
    return stop + 1, "there is text after a closing quotation mark or bracket; put the whole value in quotes"
