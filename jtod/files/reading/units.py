"""Notice a factor or a unit in a title, header, comment or name.

It is never applied, because "gain × 10^6" and "gain (× 10^-6)" can head the same table.
"""

import re
from collections.abc import Iterable, Iterator

from jtod.files.reading.cells import FLOAT
from jtod.files.reading.options import Options

PHYSICAL_GAIN = 1e-3  # optical gains across a room are below this, and scaled ones are above it
_LEAST_LOSS = 10  # dB: the largest path loss in a table is above this

_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺–", "0123456789-+-", "${}")
_POWER = r"(?:10 ?(?:\^|\*\*) ?\(?[+-]?\d+\)?|(?:1(?:[.,]0*)?|10)[eE][+-]?\d+|(?:[eE]|10)-\d+)"
# Any number but 1, which changes nothing.
_NUMBER = rf"(?!1(?:\.0*)?(?![\d.eE^,]))(?>{_POWER}|{FLOAT}(?: ?[x×*] ?{_POWER})?)"
_VERB = (
    r"(?i:scal(?:e|ed|ing)|multipl\w+|divid\w+|divisor|times|normali[sz]\w+|fa[ck]tor"
    r"|units?(?= of| ?[:=]))"
)
_SCALE = re.compile(
    # dB, gain_db, 10 log, "Scale: log", path loss
    r"(?P<decibels>(?<![A-Z])dB[mWroe]?(?:/nm)?(?![a-z])|(?i:(?<=[ _(\[])db[mw]?\b|decibels?)"
    r"|\b[12]0[ *]*log(?:10)?|\blog10|(?i:scale[ :=,]+log\w*|log\w* scale)"
    r"|(?P<loss>(?i:loss(?:es)?|attenuation)$|\bPL$))"
    # 1/s, s^-1, per second
    r"|(?P<rate>(?:\b1 ?|\bW|(?<=[(\[]))/ ?[nµu]?s(?:ec)?\b|\b[nµu]?s ?\^? ?\(?-1\)?"
    r"|(?<![a-z])per[ _](?:n?s|sec(?:ond)?)\b)"
    # scale: 0.001, x1000, × 10^-6; but not 4 x 100, run 3/100 or a column named x3
    rf"|(?P<factor>(?:\b{_VERB}(?: (?:by|with|to|of|is))*[ :=,]*|(?<![\w.])(?<!\d )[xX/]"
    r"(?!\d\b(?!\.))"
    rf"|(?<![\d.])(?<!\d )[×*]|(?<=_)x) ?{_NUMBER})"
    # a power of ten by itself
    rf"|(?<![^\W_])(?<!\.)(?:{_POWER}|0[.,]0+1(?!\d))|(?i:exponent[ :=]*-\d+)"
    # µW, mA/W, %, ppm
    r"|(?P<unit>(?<![a-zA-Z])[mµμunp][WAV](?:/[WA])?(?![a-zA-Z/])|[%‰]|(?i:per ?cent(?:age)?"
    r"|(?<!-)\b(?:pp[mb]|pct)\b|(?:thousand|million)ths|(?:micro|milli|nano)(?:watt|amp)\w*))"
)
_GAIN_WORDS = re.compile(
    r"(?:[\W_]|(?:channel|dc|optical|path|gain|loss|value|entries|number|data|matrix|unit|all"
    r"|the|are|is|in|of|by|a|common|scale|led|tx|pd|rx|[hg])s?(?![a-z]))*+",
    re.I,
)
# A clause with one of these words is about something other than the numbers of the table.
_OTHER_SUBJECT = re.compile(
    r"(?<![a-z])(area|noise|n_?0|resolution|variance|sigma|si?nr|[bs]er|tol\w*|threshold"
    r"|floor|step|dimming|bias|current|reflect\w*|transmit\w*|(tx|led) power"
    r"|not|from|linear)(?![a-z])",
    re.I,
)


def check_scale(
    texts: Iterable[tuple[str, str]], largest: float, options: Options, *, has_factor: bool = False
) -> None:
    """Refuse or warn if a text, given with its place, says that the numbers are not plain gains.

    The file is refused only if the text is about the numbers and the `largest` of them agrees.
    With `has_factor`, a factor written with the numbers was applied, so only decibels matter.
    """
    if options.scale is not None:
        return
    scaled = largest >= PHYSICAL_GAIN
    for place, text in texts:
        for match, definite in _mentions(text):
            if has_factor and not match["decibels"]:
                continue
            least_decibels = _LEAST_LOSS if match["loss"] else 1  # no linear gain is above 1
            agrees = largest > least_decibels if match["decibels"] else scaled
            if not agrees and (match["loss"] or not (definite or scaled)):
                continue
            advice = "set scale to the factor that turns the numbers into gains"
            if match["decibels"]:
                advice = f"convert decibels to linear gains, or {advice}"
            elif match["rate"]:
                advice = "set scale to the time step, which turns a response per second into taps"
            options.doubt(
                f"{place} ({text[:60]!r}) seems to give a scale or unit, {match[0].strip()!r}:"
                f" {advice} (1 if they are gains already)",
                refuse=definite and agrees,
            )
            break


def says_decibels(text: str) -> bool:
    """Whether the text gives decibels as the unit of a table."""
    return any(sure and match["decibels"] and not match["loss"] for match, sure in _mentions(text))


def _mentions(text: str) -> Iterator[tuple[re.Match[str], bool]]:
    """Each factor or unit that may apply to the table, and whether it definitely does."""
    text = re.sub("(?<=10)(?=[⁰¹²³⁴-⁹⁻⁺])", "^", " ".join(text[:2000].split()))
    text = re.sub(r"\\(times|cdot)", "×", text).translate(_SUPERSCRIPTS)
    text = re.sub(r"(?i)\b(led|tx|pd|rx) ?\d+\b|^x\d+$", r"\1", text)  # numbers that are names
    for clause in re.split(r"(?i)[;,.] (?=[^\W\d])(?!log)", text):
        for match in () if _OTHER_SUBJECT.search(clause) else _SCALE.finditer(clause):
            before, after = clause[: match.start()], clause[match.end() :]
            is_unit = match["decibels"] or match["unit"] or match["rate"]
            if is_unit and (re.search(r"\d ?$", before) or re.match(r"[\W_]*\d", after)):
                continue  # a setting with its own value, as in "20 mW" or "range (dB): 30"
            # Normalised gains are gains, whatever they were divided by.
            applies = not match[0].lower().startswith("normali")
            if _GAIN_WORDS.fullmatch(f"{before} {after}"):  # "gains in dB"
                yield match, applies and not re.match(r"(?i)\W*(led|tx|pd|rx)", after)
            elif not re.match(r" ?[\w%°]", after) and not re.search(r"[:=,] ?$", before):
                # It ends a title, as in "Office (x 1e-6)".
                marked = bool(re.search(r"([(\[_]|\bin )$", before) or match["factor"])
                is_round = bool(is_unit or re.search(rf"{_POWER}|\b10{{2,}}\b|0\.0+1\b", match[0]))
                yield match, applies and marked and is_round and not after.strip(")] ")
            elif is_unit and before.lower().rstrip(" :=,").endswith(("unit", "units", " in")):
                # "Y unit: dB"
                yield match, not after.strip(")] ")
