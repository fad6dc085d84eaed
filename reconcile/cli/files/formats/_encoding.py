"""From the bytes of a text file to its text, in whatever encoding."""

import re

# UTF-32's marks come first, since one of them begins like UTF-16's.
_BYTE_ORDER_MARKS = {
    b"\xff\xfe\0\0": "utf-32",
    b"\0\0\xfe\xff": "utf-32",
    b"\xff\xfe": "utf-16",
    b"\xfe\xff": "utf-16",
    b"\xef\xbb\xbf": "utf-8-sig",
}
# In UTF-16, digits and delimiters have a zero in every second byte. Other text has no zeros.
_SAMPLE_BYTES = 400
_ZEROS_OF_UTF_16 = 0.25

# Python's "surrogateescape" keeps a byte that is not UTF-8 as the character 0xDC00 + byte.
_AS_WINDOWS_1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)
}
# Western words have few accents in a row. Four such characters are a word in another script, where
# the second byte of each may be an ASCII letter.
_FOREIGN_WORD = re.compile("[\udc80-\udcff]([^\0-\x7f][@-~]?){3}")


def decode(content: bytes, encoding: str | None) -> tuple[str, bool]:
    """Return the text, with "\\n" between its lines, and whether its code page is a guess.

    What the bytes show overrules `encoding`.
    """
    is_guess = False
    encoding = _evident_encoding(content) or encoding
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"There is no encoding {encoding!r}. Try --encoding cp1250.") from None
    except UnicodeError as error:
        if encoding:
            raise ValueError(f"It is not valid {encoding}. Name its --encoding.") from error
        text = _decode_western(content)
        is_guess = True
    text = text.rstrip("\0\x1a")  # Padding, and the end-of-file mark of DOS.
    text = text.replace("\ufeff", "")  # Files that were joined have byte-order marks inside.
    if "\0" in text:
        raise ValueError("This is no text table, Parquet or xlsx file.")
    return re.sub("\r\n?", "\n", text), is_guess


def _evident_encoding(content: bytes) -> str | None:
    """Return the encoding that a byte-order mark names, or that the zeros of UTF-16 betray."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    sample = content[:_SAMPLE_BYTES]
    if sample.count(0) <= _ZEROS_OF_UTF_16 * len(sample):
        return None
    if sample[1::2].count(0) > sample[::2].count(0):
        return "utf-16-le"
    return "utf-16-be"


def _decode_western(content: bytes) -> str:
    """Read the bytes that are not UTF-8 as Windows-1252, unless whole words are made of them."""
    text = content.decode("utf-8", "surrogateescape")
    if "\0" not in text and _FOREIGN_WORD.search(text):
        raise ValueError(
            "It is neither UTF-8 nor Western text. Name its --encoding, such as cp1251."
        )
    return text.translate(_AS_WINDOWS_1252)
