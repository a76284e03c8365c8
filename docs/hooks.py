"""Turns the manual's LaTeX into MathML as the site is built, so that it needs no script."""

import html
import re

from latex2mathml.converter import convert

_MATH = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_page_content(content: str, **_: object) -> str:
    def as_mathml(found: re.Match[str]) -> str:
        if found[1] == "span":
            return convert(html.unescape(found[2]))
        return f"<p>{convert(html.unescape(found[2]), display='block')}</p>"

    return _MATH.sub(as_mathml, content)
