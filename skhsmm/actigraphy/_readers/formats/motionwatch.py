"""CamNtech MotionWatch MTN: XML with a log of properties, and each channel's values in a list."""

import re
from xml.etree import ElementTree

import pandas as pd

from ..parsing import Document, Export, check_size, doubt, quote
from ..parsing.decoding import check_xml
from ..parsing.stamps import parse_start
from .refusals import refusal

_OPENING = re.compile(r"\s*<(\?xml|!--|!doctype|html|motionfile|\w+ xmlns)", re.IGNORECASE)


def read(document: Document) -> Export | None:
    if not _OPENING.match(document.opening) and document.suffix != ".mtn":
        return None
    root = _parse("\n".join(document.lines).strip())
    channels = root.findall(".//{*}channel")
    motion = [channel for channel in channels if _text(channel, "name").lower() == "motion"]
    if not motion:
        raise refusal("XML or HTML without a MotionWatch channel of motion")
    if len(motion) > 1:
        raise refusal("a MotionWatch log of several recordings", "export each from MotionWare")
    epoch, offset = _text(motion[0], "epoch"), _text(motion[0], "offset")
    if not re.fullmatch(r"[1-9]\d{0,3}(\.0*)?", epoch):
        raise ValueError(f"the motion channel's epoch, {quote(epoch)}, is not a number of seconds")
    if offset.strip("0."):
        doubt(
            f"The motion channel's offset, {quote(offset)}, is not applied, so its times may be "
            "shifted. Export the recording from MotionWare as CSV."
        )
    counts = _values(motion[0])
    if not counts:
        raise ValueError("the file has no rows of data")
    columns = {"activity": counts}
    for channel in channels:
        alike = (_text(channel, "epoch"), _text(channel, "offset")) == (epoch, offset)
        if alike and channel is not motion[0] and len(values := _values(channel)) == len(counts):
            columns.setdefault(_text(channel, "name"), values)
    first = parse_start(_start(root), 1, document.options)
    table = pd.DataFrame(columns, range(1, len(counts) + 1), dtype=object)
    return Export("motionwatch", table, float(epoch), first, unit="value")


def _parse(text: str) -> ElementTree.Element:
    check_size(check_xml(text))
    try:
        return ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise ValueError(f"the XML is damaged ({error})") from None


def _text(element: ElementTree.Element, child: str) -> str:
    return (element.findtext("{*}" + child) or "").strip()


def _start(root: ElementTree.Element) -> str:
    """Find the time of the first epoch. The file logs every change to it, so the last one holds."""
    properties = root.findall(".//{*}property")
    starts = [_text(each, "content") for each in properties if _text(each, "name") == "=StartTime"]
    if not starts:
        raise ValueError("the MotionWatch file has no '=StartTime'")
    return starts[-1]


def _values(channel: ElementTree.Element) -> list[str]:
    data = channel.find("{*}data")
    if data is not None and data.get("encoding", "text") != "text":
        raise refusal("a MotionWatch file with packed values", "export it from MotionWare as CSV")
    text = _text(channel, "data").removesuffix(",")
    check_size(text.count(",") + text.count("\n"))
    return [cell.strip() for cell in re.split(r",\s*|\n\s*", text)] if text else []
