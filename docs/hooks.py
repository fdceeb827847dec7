"""Lets the site show docstrings that are written in torch's style."""

import re


def on_page_content(html, **_):
    return re.sub(r":(?:func|class|meth):(?=<code>)", "", html)
