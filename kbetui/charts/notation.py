"""Charts are labelled in plain text, as data files keep it. This sets that text in symbols."""

import re
from collections.abc import Sequence

import numpy as np

_GREEK = {
    "w": ("\u03c9", r"\omega"),
    "pi": ("\u03c0", r"\pi"),
    "sigma": ("\u03c3", r"\sigma"),
    "chi": ("\u03c7", r"\chi"),
    "beta": ("\u03b2", r"\beta"),
    "eta": ("\u03b7", r"\eta"),
    "mu": ("\u03bc", r"\mu"),
}
_GREEK_WORD = re.compile(
    rf"(?:(?<=\d) )?(?<![\w.<>,])(?<!orbital )({'|'.join(_GREEK)})\b|(?<=\d) (pi)\b"
)
_RAISED = str.maketrans(
    "-0123456789", "\u207b\u2070\u00b9\u00b2\u00b3\u2074\u2075\u2076\u2077\u2078\u2079"
)
_MATH = re.compile(
    r"""(?<![\w.\\])(?:
        G(?P<kind>[<>])(?P<entry>[\w,]*\w)?
      | (?P<base>[ndc])_(?P<index>\w+)
      | c\^k
      | (?P<letter>[kjm])(?P<axis>\d|(?<=j)[xyz]\b)
      | (?:t'|dt|GREEK|[AEGIPTcdfjklnt])(?![\w'])
    )""".replace("GREEK", "|".join(_GREEK)),
    re.VERBOSE | re.ASCII,
)


def symbols(text: str) -> str:
    """A label in Unicode symbols, for a terminal that has more than ASCII."""
    if power := re.fullmatch(r"([\d.]+)e(-?\d+)", text):
        factor = "" if power[1] == "1" else f"{power[1]}\u00b7"
        return factor + "10" + power[2].translate(_RAISED)
    return _GREEK_WORD.sub(lambda word: _GREEK[word[1] or word[2]][0], text)


def verbatim(text: str) -> str:
    """Users' text, which matplotlib must not read as mathematics."""
    return text.replace("$", r"\$")


def _formula(match: re.Match[str]) -> str:
    word = match[0]
    below = match["entry"] or match["index"] or match["axis"]
    if match["kind"] or below:
        head = f"G^{{{match['kind']}}}" if match["kind"] else match["base"] or match["letter"]
        below = below and (r"\ell" if word == "c_l" else below.replace("_", r"\_"))
        return f"${head}_{{{below}}}$" if below else f"${head}$"
    if word == "t'":
        return "$t$\u2032"
    return "${}$".format(_GREEK[word][1] if word in _GREEK else r"\ell" if word == "l" else word)


def _with_symbols(text: str) -> str:
    text = _MATH.sub(_formula, verbatim(text))
    return re.sub(r"(?<=\d) (?=\$\\pi)", "", re.sub(r"(?<![\w-])-(?=[ \d$])", "\u2212", text))


def _subscript(name: str) -> str:
    """A name as a TeX subscript: escaped, and upright unless it is a letter or two."""
    if re.fullmatch(r"[A-Za-z0-9]{1,2}|\w,\w", name, re.ASCII):
        return name
    escapes = {"\\": r"\backslash ", "^": r"\hat{\ }", "-": "\u2010", "~": r"\sim ", "'": "\u2019"}
    letters = (escapes.get(c, f"\\{c}" if c in " _$%#{}" else c) for c in name)
    return rf"\mathrm{{{''.join(letters)}}}"


def typeset(text: str, names: Sequence[str] = ()) -> str:
    """A label for matplotlib. The orbitals' `names` are set as they were written."""
    if not names:
        return _with_symbols(text)
    name = "(?:{})".format("|".join(map(re.escape, sorted(names, key=len, reverse=True))))
    uses = rf"(?<!\w)(?:([nd])_({name})|G([<>])({name},?{name})|(orbitals? {name}(?: and {name})?))"
    pieces, done = [], 0
    for use in re.finditer(uses, text):
        head = use[1] or f"G^{{{use[3]}}}"
        own = verbatim(use[5]) if use[5] else f"${head}_{{{_subscript(use[2] or use[4])}}}$"
        pieces += [_with_symbols(text[done : use.start()]), own]
        done = use.end()
    return "".join([*pieces, _with_symbols(text[done:])])


def momentum_text(k: np.ndarray) -> str:
    """A momentum in radians, written in multiples of pi."""
    in_pi = np.atleast_1d(k / np.pi).round(6) + 0
    return ", ".join(f"{x:.3g} pi" if x else "0" for x in in_pi)
