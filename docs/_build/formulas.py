"""Typeset formulas as MathML while the site is built, so that a reader needs no script or network."""

import html
import re

from latex2mathml.converter import convert


def on_page_content(page_html, **_):
    def typeset(found):
        return convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")

    pattern = r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>'
    return re.sub(pattern, typeset, page_html, flags=re.S)
