"""Whether a title, a header, a comment or a name says that the numbers are not plain gains.

Such a scale is never applied unasked: "gain × 10^6" and "gain (× 10^-6)" head the same table.
"""

import re

from jtod.errors import InputError
from jtod.files.cells import FLOAT, Options

_RAISED = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺–", "0123456789-+-", "${}")
_POWER = r"(?:10 ?(?:\^|\*\*) ?\(?[+-]?\d+|(?:1(?:[.,]0*)?|10)[eE][+-]?\d+)"
_VALUE = rf"[+-]?(?:{_POWER}|{FLOAT}(?: ?[x×*] ?{_POWER})?)"
_ROUND = r"(?:1[,.]?00+(?:[,.]000)*|0[.,]0+1)(?![\d.])"
_UNIT = r"(?:dB[mWroe]?|[mµμunp][WAV]|(?i:ppm|ppb))"
_OTHER_UNIT = r"(?:[cmµμun]?m|[kMG]?Hz|[mµμun]?s|deg|lx|lux|lm|A\^?2)(?![a-zA-Z])"
_GAINS = re.compile(r"gain|value|entries|number|data|unit|scal|mult|expon|^\W*[HG]?\W*$", re.I)

_STATED = re.compile(
    r"(?:scal(?:e|ed|ing)|multipl\w+|divide\w*|divisor|times|normali[sz]\w+|exponent(?=[ :=]*-)"
    r"|units? of|units?(?= ?[:=])|(?:^|common |scal\w+[ _]?|by a )fa[ck]tor)"
    rf"(?: (?:by|with|to|of|is|all|the|a|values|gains|entries))*[ :=,;]*+"
    rf"(?!1(?:\.0*)?(?![\d.e^]))(?>{_VALUE})(?! ?(?:[%°]|W\b|{_OTHER_UNIT}))"
    rf"|(?:[(\[] ?x|×|\*|(?:^|(?<=[a-z] ))x|/) ?{_ROUND}(?! ?[a-z/])"
    rf"|[(\[] ?[x×*] ?{FLOAT} ?[)\]]|(?:\(|\bin |\bper ){_ROUND}\)?$|\b[12]0[ *]*log",
    re.I,
)
# Settings of the experiment, which say nothing of the table: "area = 1e-4", "at 30 dB".
_SIZE = re.compile(rf"(?<![\w.]){FLOAT} ?[cm]?m?(?: ?[x×] ?\d+(?:\.\d+)? ?[cm]?m?)+(?![\w^*.])")
_SETTING = re.compile(rf"(?:^|(?<=[,;:=]))([^,;:=]*)[:=] ?{_VALUE} ?(?:{_UNIT}|%)?")
_QUANTITY = re.compile(
    rf"(?i:area|noise|variance|sigma\S*|\b[bs]er|\bn_?0|tol\w*|threshold|floor|below|rays|step)"
    rf"(?: of)?[ ,;]*{_VALUE}|{_VALUE} ?(?:{_OTHER_UNIT}|rays|samples|photons|symbols|bits)"
    rf"|(?<![\w.])(?<!LED )(?<!T[xX] )(?!{_POWER}){FLOAT} ?(?:{_UNIT}|%|per ?cent)"
    rf"|\b({_UNIT})/\1|(?i:not(?: in)? dB)"
)
_SCALED = re.compile(
    rf"(?:(?<![\w.])|(?<=[xX_])){_POWER}|[x×*] ?10 ?-\d+|\(10-\d+\)|(?<![\w.])[eE]-\d+\b"
    rf"|(?<![a-zA-Z]){_UNIT}(?![a-zA-Z])|(?<=[a-zH])dB|[(\[] ?% ?[)\]]|(?:\bin|\w) ?%$|\bin %"
    r"|(?i:(?<![a-z])(?:dbm?|pct|log10|micro)(?![a-z-])|decibel|per ?cent\b|percentage|per mille"
    r"|(?:thousand|million)ths|(?:per|in) (?:million|thousand)|(?:micro|milli|nano)(?:watt|amp))|‰"
)


def check(text: str, place: str, options: Options, *, scaled: bool = False) -> None:
    """Refuse a scale or unit in `text`, unless the user has given the scale.

    Numbers that were `scaled` by a factor written with them can still be decibels.
    """
    said = _scale(text) if options.scale is None else None
    decibels = re.search("(?i)db|decib|log", said or "")
    if said and (decibels or not scaled):
        convert = "convert decibels to linear gains, or " if decibels else ""
        raise InputError(
            f"{place} ({text[:60]!r}) seems to give a scale or unit, {said.strip()!r}: {convert}set"
            " scale to the factor that turns the numbers into gains (1 if they are gains already)"
        )


def _scale(text: str) -> str | None:
    text = re.sub("(?<=10)(?=[⁰¹²³⁴-⁹⁻⁺])", "^", " ".join(text[:2000].split()))
    if re.fullmatch(r"[xX]\d+", text):  # as R and Julia name columns
        return None
    text = _SIZE.sub(" ", re.sub(r"\\(times|cdot)", "×", text).translate(_RAISED))
    if stated := _STATED.search(text):
        return stated[0]
    text = _SETTING.sub(lambda m: m[0] if _GAINS.search(m[1]) else " ", text)
    found = _SCALED.search(_QUANTITY.sub(" ", text))
    return found[0] if found else None
