"""XML as a small tree, with line numbers and within the limits.

Only a document type's own declarations can define entities or name other files, so those are refused before
any is read. Nothing is expanded, and nothing but the given text is opened.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from xml.parsers import expat

from qoscast.controller.model.errors import InputError
from qoscast.mininet_topos.parsing.decoding import DecodedText
from qoscast.mininet_topos.parsing.limits import check_depth

MAX_ELEMENTS = 1_000_000


@dataclass(slots=True)
class Element:
    """An XML element, with the number of the line where it starts."""

    tag: str
    """The tag, without its namespace prefix."""
    attributes: dict[str, str]
    line: int
    children: list["Element"] = field(default_factory=list)
    text: str = ""

    def all(self, *path: str) -> list["Element"]:
        found = [self]
        for tag in path:
            found = [child for parent in found for child in parent.children if child.tag == tag]
        return found

    def text_at(self, *path: str) -> str | None:
        return next((each.text for each in self.all(*path)), None)

    def below(self, tag: str) -> Iterator["Element"]:
        for child in self.children:
            if child.tag == tag:
                yield child
            if child.children:
                yield from child.below(tag)

    def required(self, attribute: str) -> str:
        if attribute not in self.attributes:
            raise InputError(f"<{self.tag}> needs the attribute {attribute}")
        return self.attributes[attribute].strip()


def parse_xml(saved: DecodedText) -> Element:
    if saved.text.count("<") - saved.text.count("</") > MAX_ELEMENTS:
        raise InputError(f"{saved.name}: more than the limit of {MAX_ELEMENTS:,} elements")
    parser = expat.ParserCreate()
    parser.buffer_text = True
    # The declaration must come first, but editors leave empty lines before it.
    text = saved.text.lstrip()
    first_line = saved.text.count("\n", 0, len(saved.text) - len(text))
    stack: list[tuple[Element, list[str]]] = [(Element("", {}, 0), [])]

    def start(tag: str, attributes: dict[str, str]) -> None:
        check_depth(len(stack))
        element = Element(tag.rpartition(":")[2], attributes, first_line + parser.CurrentLineNumber)
        stack[-1][0].children.append(element)
        stack.append((element, []))

    def end(tag: str) -> None:
        element, pieces = stack.pop()
        element.text = "".join(pieces).strip()

    def document_type(name: str, system: str | None, public: str | None, has_declarations: int) -> None:
        if has_declarations:
            raise InputError("entities and other declarations are not read; remove the DOCTYPE")

    def undefined(name: str, is_parameter: int) -> None:
        raise InputError(f"the entity &{name[:40]}; is not defined; write the character itself")

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler = lambda piece: stack[-1][1].append(piece)
    parser.StartDoctypeDeclHandler, parser.SkippedEntityHandler = document_type, undefined
    try:
        parser.Parse(text, True)
    except (expat.ExpatError, InputError) as error:
        cause = f"not valid XML: {expat.ErrorString(error.code)}" if hasattr(error, "code") else error
        raise InputError(f"{saved.name}:{first_line + parser.CurrentLineNumber}: {cause}") from None
    return stack[0][0].children[0]
