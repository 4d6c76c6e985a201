"""HTML and SVG are built as trees, so that no text can turn into markup."""

from xml.etree.ElementTree import Element

from secondaryd.report.readable import printable


def element(tag: str, *children: Element | str | None, **attributes: object) -> Element:
    """`class_` becomes `class`, and `stroke_width` `stroke-width`. None stands for nothing."""
    named = {name.rstrip("_").replace("_", "-"): value for name, value in attributes.items()}
    parent = Element(tag, {name: printable(str(value)) for name, value in named.items() if value is not None})
    for child in children:
        if isinstance(child, Element):
            parent.append(child)
        elif child and len(parent):
            parent[-1].tail = (parent[-1].tail or "") + printable(child)
        elif child:
            parent.text = (parent.text or "") + printable(child)
    return parent
