"""Reading text files as editors and spreadsheets save them."""

import codecs
from pathlib import Path


def read_text(path: Path) -> str:
    """The text of a UTF-8 or UTF-16 file, without its byte-order mark and with plain line ends."""
    data = path.read_bytes()
    is_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = data.decode("utf-16" if is_utf16 else "utf-8-sig")
    except UnicodeDecodeError:
        text = None
    if text is None or "\0" in text:
        raise ValueError("this is not UTF-8 or UTF-16 text; save it as UTF-8")
    return text.replace("\r\n", "\n").replace("\r", "\n")
