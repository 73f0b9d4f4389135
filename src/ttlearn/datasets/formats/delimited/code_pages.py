"""Which Windows code page some bytes are in. A table has too little text for statistics alone."""

import locale
import re

import charset_normalizer

# The accented letters of a language or a few. The first alphabet that holds them all wins.
ALPHABETS = (
    ("cp1252", "àâæçéèêëîïôœùûüÿ"),  # French
    ("cp1252", "äöüßåæøéèëï"),  # German, Dutch, the Nordic languages
    ("cp1252", "áàâãçéêíñóôõúü"),  # Spanish, Portuguese
    ("cp1252", "àçéèíìïóòúùü"),  # Italian, Catalan
    ("cp1254", "çğıİöşüâîû"),  # Turkish
    ("cp1250", "ąćęłńóśźż"),  # Polish
    ("cp1250", "áäčďéěíĺľňóôŕřšťúůýž"),  # Czech, Slovak
    ("cp1250", "áéíóöőúüű"),  # Hungarian
    ("cp1250", "čćđšž"),  # Croatian, Slovene
    ("cp1250", "ăâîşţ"),  # Romanian
    ("cp1252", "áðéíóúýþæöø"),  # Icelandic, Faroese
    ("cp1257", "ąčęėįšųūžāēģīķļņ"),  # Lithuanian, Latvian
)
SIGNS = set("\u00a0°±²³µ·×€£¥§©®«»¿¡ºª½¼¾–—‘’“”„…‰™")  # noqa: RUF001
OTHER_SCRIPTS = [f"cp{page}" for page in (1251, 1253, 1255, 1256, 874, 932, 936, 949, 950)]
CODE_PAGES = [*dict(ALPHABETS), *OTHER_SCRIPTS]
WORD = re.compile(rb"(?<![A-Za-z])[A-Za-z]*+[\x80-\xff][A-Za-z\x80-\xff]*")


def _decoded(content: bytes, page: str) -> str | None:
    try:
        return content.decode(page)
    except UnicodeDecodeError:
        return None


def _latin_page(words: list[bytes]) -> str | None:
    """Return the code page in which the high bytes are one language's accents, if there is one."""
    letters = b"".join(words)
    high = bytes(byte for byte in set(letters) if byte > 127)
    if set(high.decode("cp1252", "replace")) <= SIGNS:
        return "cp1252"
    for page, alphabet in ALPHABETS if _plain_share(letters) >= 0.2 else ():
        text = _decoded(high, page)
        if text and set(text) <= {*alphabet, *alphabet.upper(), *SIGNS}:
            return page
    return None


def _plain_share(letters: bytes) -> float:
    return sum(byte < 128 for byte in letters) / len(letters)


def _is_everyday_korean(character: str) -> bool:
    """Tell whether a syllable has no doubled first consonant, and a usual ending."""
    place = ord(character) - ord("\uac00")
    doubled = place // 588 in (1, 4, 8, 10, 13)
    return 0 <= place < 11172 and not doubled and place % 28 in (0, 1, 4, 8, 16, 17, 19, 21)


def _two_byte_page(content: bytes) -> str | None:
    """Return the East Asian code page whose everyday characters the bytes are, or None."""
    pairs = set(re.findall(rb"[\x81-\xfe][\x40-\xfe]", content))

    def mostly(pattern: bytes, page: str) -> bool:
        fitting = sum(bool(re.fullmatch(pattern, pair)) for pair in pairs)
        return fitting > 0.8 * len(pairs) and _decoded(content, page) is not None

    if mostly(rb"[\x81-\x9f].", "cp932"):
        return "cp932"
    # Chinese read as Korean is spread over all syllables, and over characters that are none.
    everyday = rb"[\xa1-\xa3\xb0-\xd7][\xa1-\xfe]"
    if mostly(everyday, "cp949"):
        korean = [c for c in b"".join(pairs).decode("cp949", "replace") if c.isalpha()]
        if sum(map(_is_everyday_korean, korean)) >= 0.8 * len(korean):
            return "cp949"
    if mostly(everyday, "cp936"):
        return "cp936"
    return "cp950" if mostly(rb"[\xa1-\xc6].", "cp950") else None


def guess_code_page(content: bytes) -> str:
    if locale.getencoding() in CODE_PAGES:
        return locale.getencoding()  # on Windows, the page that this user's programs write
    words = sorted(set(WORD.findall(content)))
    if page := _latin_page(words):
        return page
    text = b" ".join(words)
    if _plain_share(b"".join(words)) >= 0.6:
        return "cp1252"  # several languages at once
    if page := _two_byte_page(content):
        return page
    sample = b" ".join([text] * (1 + 200 // len(text)))
    best = charset_normalizer.from_bytes(sample, cp_isolation=OTHER_SCRIPTS).best()
    return best.encoding if best else "cp1252"
