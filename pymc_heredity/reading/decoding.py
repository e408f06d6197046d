"""From the bytes of a text file to its text."""

import codecs
import re

import charset_normalizer

from pymc_heredity.errors import HeredityError

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# What spreadsheets save in. Offered every code page, the detector picks exotic ones.
_CODE_PAGES = [
    *(f"cp{number}" for number in (*range(1250, 1258), 850, 866, 874, 932, 949, 950)),
    *("euc_jp", "gb18030", "koi8_r", "mac_roman"),
]
# Read as cp1252, other code pages give long runs of accents, or symbols and capitals in words.
_NOT_WESTERN = re.compile(
    r"[À-ÿ]{4}|[^\x00-\x7f\xa0]{5}|[a-z][À-ÞŠŒŽŸ]|[\u0192\u02c6\u02dc\u201a†‡¤¦¨¬¯\xb8]"
    r"|[A-Za-zÀ-ÿ][¡-¬®-³¶¹-¿„…‰™][a-zà-ÿ]|\ufffd"
)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1e]")
_SAMPLE = 65536


def decode(raw: bytes, encoding: str | None, notices: list[str]) -> str:
    """Decode a file, and end every line with a line feed."""
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    encoding = marked or encoding or _unmarked_utf16(raw[:_SAMPLE])
    start = raw[:_SAMPLE].decode(encoding or "latin-1", "replace")
    if len(_CONTROL.findall(re.sub(r"\0+(?=[,;|\t\r\n]|$)", "", start))) > 1 + len(start) / 50:
        raise HeredityError(
            "It is not a CSV, TSV, workbook or Parquet file: it holds binary data. If it is text, "
            "set encoding to the one it was saved in."
        )
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding or _is_mostly_utf8(raw):
            line = _line_ends(raw[: error.start].decode(encoding or "utf-8", "replace")).count("\n")
            remedy = "Retype that character" + (
                "." if marked else ", or set encoding to the file's own, such as 'cp1252'."
            )
            raise HeredityError(
                f"The byte 0x{raw[error.start]:02x} in line {line + 1} is not valid in the "
                f"encoding {encoding or 'utf-8'}. {remedy}"
            ) from None
        text = _decode_legacy(raw, notices)
    return _without_padding(_line_ends(text).removeprefix("\ufeff"))


def _line_ends(text: str) -> str:
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _without_padding(text: str) -> str:
    """Remove the NULs after fixed-width fields, and the end-of-file mark of DOS."""
    if "\0" in text:
        text = re.sub(r'\0+(?![^,;|\t\n" ])', "", text)
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise HeredityError(f"There is a NUL byte inside a value in line {line}. Export it again.")
    return text.removesuffix("\x1a")


def _unmarked_utf16(start: bytes) -> str | None:
    """Recognise UTF-16 by its digits and separators, whose high byte is zero."""
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > max(len(start) / 10, 4 * min(even, odd)):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _is_mostly_utf8(raw: bytes) -> bool:
    """Tell UTF-8 with a stray byte, in which any code page would split a level in two."""
    text = raw.decode("utf-8", "replace")
    invalid = text.count("\ufffd")
    valid = len(text) - len(text.encode("ascii", "ignore")) - invalid
    # East Asian code pages form valid sequences by chance, but seldom accented Latin letters.
    accented = len(re.findall("[A-Za-z][À-ÿ]|[À-ÿ][A-Za-z]", text))
    return valid > 2 * invalid or accented > max(valid / 2, invalid / 100)


def _decode_legacy(raw: bytes, notices: list[str]) -> str:
    # Digits say nothing about a code page, and would drown the few words that do.
    words = dict.fromkeys(re.findall(rb"[^,;\t\r\n\"]+", raw[: 64 * _SAMPLE]))
    sample = b" ".join(word for word in words if not word.isascii())[:_SAMPLE]
    guesses = ["cp1252"]
    if _NOT_WESTERN.search(sample.decode("cp1252", "replace")):
        found = charset_normalizer.from_bytes(sample, cp_isolation=_CODE_PAGES)
        guesses = [*(match.encoding for match in found), *guesses]
    for guess in guesses:
        try:
            text = raw.decode(guess)
        except UnicodeDecodeError:
            continue
        first = re.search(r"[^\x00-\x7f]", text)
        at = first.start() if first else 0
        before, after = (re.split(r'[,;\t\r\n"]', t) for t in (text[:at][-20:], text[at : at + 20]))
        notices.append(
            f"The file is not in UTF-8, and was read as {guess}, which gives "
            f"{before[-1] + after[0]!r}. If that is misspelt, set encoding to the file's own."
        )
        return text
    raise HeredityError(
        "It is not in UTF-8, and its code page cannot be told. Set encoding to the file's own, "
        "such as 'cp1250' or 'shift_jis'."
    )
