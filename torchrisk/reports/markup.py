"""Pieces of a page. Any text that is not already `Html` is escaped."""

import base64
import html
from collections.abc import Iterable, Sequence

from torchrisk.errors import printable

_STYLE = """
body { font: 15px/1.45 system-ui, "Segoe UI", Helvetica, Arial, sans-serif; color: #1d2730; background: #fff;
  max-width: 980px; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word; }
h1 { font-size: 1.7rem; margin: 0; }
h2 { font-size: 1.15rem; margin: 2.2rem 0 .5rem; padding-bottom: .2rem; border-bottom: 2px solid #33658a; }
h3 { font-size: 1rem; margin: 1.2rem 0 .3rem; }
nav a { margin-right: 1rem; color: #33658a; text-decoration: none; display: inline-block; }
img { max-width: 100%; }
summary { cursor: pointer; color: #33658a; margin: .5rem 0; }
table { border-collapse: collapse; width: 100%; font-size: .9rem; font-variant-numeric: tabular-nums; }
th, td { padding: .25rem .6rem; border-bottom: 1px solid #e3e8ec; vertical-align: baseline; }
th, .note, small { color: #56636e; }
small { white-space: nowrap; }
.note { font-size: .88rem; margin: .4rem 0; }
.text { text-align: left; max-width: 28em; }
.number { text-align: right; white-space: nowrap; }
.scroll { overflow-x: auto; }
.cards { display: flex; flex-wrap: wrap; gap: .8rem; margin: 1rem 0 .6rem; }
.cards > div { flex: 1 1 180px; padding: .7rem 1rem; background: #f1f5f8; border-radius: 6px; }
.cards strong { display: block; font-size: 1.6rem; }
.warnings { margin: 0; padding: .6rem 1rem .6rem 2rem; background: #fff6e5; border-left: 4px solid #e08e0b; }
.bar { width: 130px; display: inline-block; }
.bar div { height: .7rem; }
.loss { background: #d1495b; }
.gain { background: #2a9d8f; }
@media print { nav { display: none; } h2, h3 { break-after: avoid; } tr, img { break-inside: avoid; }
  * { print-color-adjust: exact; } }
"""


class Html(str):
    """Markup, as opposed to text."""

    __slots__ = ()


def join(pieces: Iterable[str]) -> Html:
    return Html("".join(piece if isinstance(piece, Html) else html.escape(printable(piece)) for piece in pieces))


def tag(name: str, *content: str, **attributes: str) -> Html:
    """An element. `kind` is its class.

    >>> tag("td", "<b>x</b>", kind="text")
    '<td class="text">&lt;b&gt;x&lt;/b&gt;</td>'
    """
    given = "".join(f' {"class" if key == "kind" else key}="{html.escape(value)}"' for key, value in attributes.items())
    return Html(f"<{name}{given}>{join(content)}</{name}>")


def note(text: str) -> Html:
    return tag("p", text, kind="note")


def table(header: Sequence[str], rows: Iterable[Sequence[str]], *, texts: Iterable[int] = (0,)) -> Html:
    """The columns numbered `texts` hold words, and the rest numbers. An empty `header` is left out."""
    words = set(texts)

    def line(name: str, cells: Sequence[str]) -> Html:
        return tag("tr", *(tag(name, cell, kind="text" if at in words else "number") for at, cell in enumerate(cells)))

    head = [tag("thead", line("th", header))] * bool(header)
    return tag("div", tag("table", *head, tag("tbody", *(line("td", row) for row in rows))), kind="scroll")


def folded(title: str, *content: str) -> Html:
    return tag("details", tag("summary", title), *content)


def bar(value: float, least: float, most: float) -> Html:
    """A bar from zero to `value`, on a scale from `least` to `most`."""
    least, most = min(least, 0), max(most, 0)
    start, width = ((size / (most - least) if most > least else 0) for size in (min(value, 0) - least, abs(value)))
    style = f"margin-left:{start:.1%};width:{width:.1%}"
    return tag("div", tag("div", kind="loss" if value > 0 else "gain", style=style), kind="bar")


def picture(png: bytes, description: str) -> Html:
    data = base64.b64encode(png).decode()
    return Html(f'<img alt="{html.escape(description)}" src="data:image/png;base64,{data}">')


def page(title: str, *content: str) -> str:
    """A whole document, which may load nothing and run nothing."""
    policy = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
    metas = Html(
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">'
    )
    head = tag("head", metas, tag("title", title), tag("style", Html(_STYLE)))
    return f"<!doctype html>\n{tag('html', head, tag('body', *content), lang='en')}\n"
