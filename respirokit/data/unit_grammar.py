"""A unit's text as its terms: `mg O2/(L h)`, `mgO2/l.hr`, `mg L-1 h-1` and `mg per litre per hour` alike."""

import re
import unicodedata
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

from respirokit.data.unit_words import (
    AMOUNT,
    FILLERS,
    LENGTH,
    MASS,
    PER,
    SHORTHANDS,
    SUBSTANCES,
    VOLUME,
    WORDS,
    Word,
)

_LONGEST_UNIT = 80
_TOKEN = re.compile(
    r"(?P<word>[%‰]|[^\W\d_](?:[^\W\d_]|\d(?!\d))*)(?:\^?(?P<power>-\d)|\^(?P<up>\d))?|\d+|\S"
)
_SUBSTANCE = "|".join(sorted(SUBSTANCES, key=len, reverse=True))
# Without a space, as in mgO2, gVSS and Lh.
_GLUED = re.compile(rf"([num]?mol|[numk]?g)?({_SUBSTANCE})??(n?m?l|[nd]?m3)?({_SUBSTANCE})??(s|min|hr?|d)?")
_MOLAR = {"M": "mol/l", "mM": "mmol/l", "μM": "umol/l", "uM": "umol/l", "nM": "nmol/l"}
_REWRITTEN = (
    (r"\b(?:cubic|cu\.?) ?met(?:er|re)s?\b|\bm[eè]tres? cubes?\b|\bmetros? c[uú]bicos?\b", "m3"),
    (r"\b(?:normal|standard)[ -]?(?=m?l|m3|milli)|(?<=[l3])[ _]n\b(?= ?/)", ""),
    (rf"\(((?:{'|'.join(PER)}) [^()]*)\)", r"\1"),
    (r"(?<=/)j$", "d"),
    (r"\b(?:u|tr|r)/min\b", "1/min"),
    (r"(?<![\d^-])1 ?/", "/"),
    (r"(nh[34]|no[23x]|po4)[+-]? ?-?([np])\b", r"\1\2"),
    (r"(?<=[a-z0-9])-(?=[a-z])|[*·⋅∙•×._{}]| x ", " "),
)


class Term(NamedTuple):
    """A word that is not in the tables has no `word`, only its `text`."""

    text: str
    word: Word | None
    power: int
    substance: str = ""


class _NoUnit(Exception):
    pass


@lru_cache(maxsize=4096)
def terms_of(text: str) -> tuple[Term, ...] | None:
    """None if `text` is not built like a unit. All that follows a division sign divides, as in mg/L.h."""
    if len(text) > _LONGEST_UNIT:
        return None
    if text.strip() in ("-", "1", "dimensionless"):
        return ()
    plain = unicodedata.normalize("NFKC", text).strip().replace("−", "-").replace("–", "-").replace("∕", "/")
    plain = re.sub(r"^[mμun]?M(?=$|[ /]+(?:per )?[a-z])", lambda found: _MOLAR[found[0]], plain)
    plain = re.sub(
        r"([mμu])S(?= ?/ ?c?m$)", lambda found: f"{'milli' if found[1] == 'm' else 'micro'}siemens", plain
    )
    plain = re.sub(r"\^?[({](-\d)[)}]", r"^\1", plain.casefold().replace("μ", "u").replace("**", "^"))
    plain = re.sub(r"[^\W\d_]+", lambda found: SHORTHANDS.get(found[0], found[0]), plain)
    for old, new in _REWRITTEN:
        plain = re.sub(old, new, plain)
    try:
        terms = _product(_TOKEN.finditer(plain.translate(str.maketrans("[]", "()"))), inner=False)
    except _NoUnit:
        return None
    # In mg_L_h the signs were lost. Nobody here multiplies a mass by a volume.
    dimensions = [term.word.dimension if term.word else None for term in terms]
    if (
        "^" not in plain
        and all(term.power == 1 for term in terms)
        and {*dimensions[:1]} & {MASS, AMOUNT, VOLUME}
    ):
        terms[1:] = [term._replace(power=-1) for term in terms[1:]]
    return tuple(terms)


def _product(tokens: Iterator[re.Match[str]], inner: bool) -> list[Term]:
    terms: list[Term] = []
    sign, dangling = 1, False
    for token in tokens:
        text = token["word"] or token[0]
        if text == ")" and inner:
            return terms
        if text == "/" or text in PER:
            sign, dangling = -1, True
            continue
        divides, dangling = dangling, False
        if text == "(":
            group = _product(tokens, inner=True)
            terms += [term._replace(power=sign * term.power) for term in group]
        elif text.isdecimal():
            if not (divides and int(text)):  # In "x 1000" it may multiply the values or the unit.
                raise _NoUnit
            terms.append(Term(text, Word(text, float(text), ()), -1))
        elif token["word"] and not (terms and text in FILLERS):
            _add_word(terms, text, int(token["power"] or token["up"] or 1), sign)
        elif not token["word"]:
            raise _NoUnit
    if inner or dangling:
        raise _NoUnit
    return terms


def _add_word(terms: list[Term], text: str, power: int, sign: int) -> None:
    known = text in WORDS or text in SUBSTANCES
    if not known and (glued := _GLUED.fullmatch(text)) and (glued[1] or glued[3]):
        *first, last = filter(None, glued.groups())
        for part in first:
            _add_word(terms, part, 1, sign)
        text = last
    elif not known and (raised := re.fullmatch(r"(\D+)([23])", text)):
        text, power = raised[1], power * int(raised[2])
    if text in SUBSTANCES and text not in WORDS and terms:
        # In mg/L COD it is the mass that is COD.
        carriers = [i for i, term in enumerate(terms) if term.word and term.word.dimension in (MASS, AMOUNT)]
        at = carriers[-1] if carriers else len(terms) - 1
        terms[at] = terms[at]._replace(substance=SUBSTANCES[text])
        if power < 0:  # As in mg gVSS-1.
            terms[at] = terms[at]._replace(power=power)
        return
    word = WORDS.get(text)
    if word and word.dimension == LENGTH and abs(power) == 3 and f"{text}3" in WORDS:
        word, power = WORDS[f"{text}3"], power // 3
    terms.append(Term(text, word, power if power < 0 else sign * power))
