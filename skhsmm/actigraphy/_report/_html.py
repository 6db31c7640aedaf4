"""The pieces of an HTML page. Plain words are escaped, and finished HTML or SVG is not."""

from collections.abc import Iterable, Sequence
from html import escape
from importlib.resources import files

# The page may run no script and fetch nothing, so it is safe to pass around.
_POLICY = "default-src 'none'; style-src 'unsafe-inline'"


def page(title: str, parts: Iterable[str]) -> str:
    style = files(__package__).joinpath("style.css").read_text(encoding="utf-8")
    body = "\n".join(parts)
    return (
        '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        f"<title>{escape(title)}</title>\n<style>\n{style}</style>\n</head>\n"
        f"<body>\n<main>\n{body}\n</main>\n</body>\n</html>\n"
    )


def element(name: str, words: str, kind: str = "") -> str:
    """Wrap plain `words` in the tag `name`, with the CSS class `kind`."""
    attribute = f' class="{kind}"' if kind else ""
    return f"<{name}{attribute}>{escape(words)}</{name}>"


def group(kind: str, parts: Iterable[str]) -> str:
    """Wrap finished HTML `parts` in a div of the CSS class `kind`."""
    return f'<div class="{kind}">{"".join(parts)}</div>'


def section(heading: str, lead: str, *parts: str) -> str:
    return f"<section>{element('h2', heading)}{element('p', lead)}{''.join(parts)}</section>"


def figure(drawing: str, caption: str) -> str:
    return f"<figure>{drawing}{element('figcaption', caption)}</figure>"


def legend(names: dict[str, str]) -> str:
    """Make a legend from the CSS class of each colour and the name that it stands for."""
    return group("legend", (element("span", name, kind) for kind, name in names.items()))


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def row(name: str, cells: Sequence[str]) -> str:
        return f"<tr>{''.join(element(name, cell) for cell in cells)}</tr>"

    body = "".join(row("td", cells) for cells in rows)
    return group(
        "scroll", [f"<table><thead>{row('th', header)}</thead><tbody>{body}</tbody></table>"]
    )
