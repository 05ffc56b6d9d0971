"""Dates, times and durations that are written as text."""

import re
from collections.abc import Sequence

_ENGLISH = "january february march april may june july august september october november december"
_OTHERS = (  # German, Dutch, French, Spanish, Portuguese and Italian, where they differ
    "januar jänner februar märz mrz mai juni juli oktober dezember januari februari maart mrt mei "
    "augustus janvier février mars avril juin juillet août septembre octobre novembre décembre "
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre "
    "janeiro fevereiro março maio junho julho setembro outubro novembro dezembro gennaio febbraio "
    "aprile maggio giugno luglio settembre ottobre dicembre"
)


def _months(names: str) -> str:
    """A pattern for the names in full, or cut to three or four letters."""
    forms = {name[:length] for name in names.split() for length in (3, 4, None)}
    return rf"({'|'.join(sorted(forms))})\.?"


# Beside one short number only English months count: "set 1" and "gen 2" are ordinary labels.
_MONTH, _ANY_MONTH = _months(_ENGLISH), _months(f"{_ENGLISH} {_OTHERS}")
_GAP = r"( de |[-/., ]{1,2})"
_DAY, _YEAR = r"[0-3]?\d(st|nd|rd|th)?", r"(1[6-9]|2[01])\d\d"
_NUMBERED = r"(0?[1-9]|1[0-2])"  # a month
_DATE = "|".join(
    (
        rf"{_YEAR}[-/.] ?[01]?\d[-/.] ?{_DAY}\.?",
        rf"({_DAY}[-/.] ?{_NUMBERED}|{_NUMBERED}[-/.] ?{_DAY})[-/.] ?({_YEAR}|\d\d)",
        rf"{_DAY}{_GAP}?{_ANY_MONTH}{_GAP}?({_YEAR}|\d\d)|{_ANY_MONTH}{_GAP}?{_YEAR}",
        rf"{_MONTH}{_GAP}({_DAY}|\d\d)([-/, ]+({_YEAR}|\d\d))?|{_DAY}{_GAP}?{_MONTH}",
        rf"{_YEAR}[-/ ]{_ANY_MONTH}([-/ ]{_DAY})?",
        rf"{_YEAR}([-/](0[1-9]|1[0-2])|m[01]?\d)|{_NUMBERED}/{_YEAR}",
        rf"{_YEAR}[- ]?(q[1-4]|w[0-5]?\d)|q[1-4][- /]{_YEAR}",
        r"[0-3]\d/[01]\d|[01]\d/\d\d|[0-3]?\d\.[01]?\d\.",  # with no year, or no day
        rf"{_YEAR}年\d\d?月(\d\d?日)?",
    )
)
_CLOCK = r"\d{1,4}:[0-5]\d(:[0-6]\d)?([.,]\d+)?( ?[ap]\.?m\.?)?|[01]?\d(\.[0-5]\d)? ?[ap]\.?m\.?"
_ZONE = r" ?(z|utc|gmt|[a-z]{1,3}t)?([-+]\d\d(:?\d\d)?)?"
_SPAN = r"\d+([.,]\d+)? ?(d|days?|h|hrs?|hours?|m|mins?|minutes?|s|secs?|seconds?)"
_WEEKDAY = (
    r"(mon|tue|wed|thu|fri|sat|sun|mo|di|mi|do|fr|sa|so|lun|mar|mer|jeu|ven|sam|dim|ma|wo|vr|za|zo"
    r"|mié|jue|vie|sáb|dom|gio|sab|tues|thur|thurs|\w{3,8}(day|tag|dag|di)|mittwoch|dimanche)"
)
# It is compiled at its first use, since that is slow.
_DATED = "|".join(
    (
        rf"({_WEEKDAY}\.?,? )?({_DATE})((t|:|,? +(at )?)({_CLOCK}){_ZONE})?",
        rf"[a-z]{{3}} {_MONTH} +{_DAY} ({_CLOCK}){_ZONE} {_YEAR}",  # as C's ctime writes it
        rf"{_YEAR}\d{{4}}[t ]\d{{4,6}}{_ZONE}",
        rf"-?(\d+ days?,? \+?)?({_CLOCK}){_ZONE}",
        rf"{_SPAN}(,? ?{_SPAN})+|\d\d?h[0-5]\d",  # one alone, as in 24h, is a fair label
        r"p(\d+d)?t([\d.]+[hms])+",  # ISO 8601's durations
    )
)
_PAIR = re.compile(r"(\d+)([-/:])(\d+)")  # as a month, a day or a time, but as much else too
_MOST_RATIOS = 12  # with more distinct values, 1:20 is rather a lap's time


def _is_dated(text: str) -> bool:
    return len(text) < 60 and bool(re.fullmatch(_DATED, text, re.IGNORECASE))


def _are_labels(pairs: Sequence[re.Match[str]]) -> bool:
    """Whether pairs of numbers with one mark between them are better read as something else."""
    if not pairs:
        return False
    numbers = [(int(pair[1]), int(pair[3])) for pair in pairs]
    if all(first > 1000 and (first + 1) % 100 == second for first, second in numbers):
        return True  # school years: 2010-11
    if any(re.match(r"0\d", pair[1]) or re.match(r"0\d", pair[3]) for pair in pairs):
        return False  # only dates and times are padded
    if len(pairs) > _MOST_RATIOS:  # one slip of the pen must not make labels of them
        return sum(_is_dated(pair[0]) for pair in pairs) < 0.8 * len(pairs)
    are_dilutions = all(first == 1 for first, _ in numbers)
    # Percentages, or hours of light and dark.
    are_mixtures = {first + second for first, second in numbers} in ({100}, {24})
    return are_dilutions or are_mixtures or not all(_is_dated(pair[0]) for pair in pairs)


def _are_days(pairs: Sequence[re.Match[str]]) -> bool:
    """Whether pairs such as 1/4, which alone say little, together run through a calendar."""
    if len(pairs) <= _MOST_RATIOS or pairs[0][2] == ":":
        return False
    firsts, seconds = ([int(pair[k]) for pair in pairs] for k in (1, 3))
    months, days = sorted((max(firsts), max(seconds)))
    return min(*firsts, *seconds) > 0 and months <= 12 and 25 <= days <= 31


def dated(values: Sequence[str]) -> list[bool]:
    """Which of a column's distinct values are dates or times. Beside 1:80, 1:20 is no time."""
    texts = [each.strip() for each in values]
    pairs = [pair for text in texts if len(text) < 20 and (pair := _PAIR.fullmatch(text))]
    by_mark = [[pair for pair in pairs if pair[2] == mark] for mark in "-/:"]
    days = {pair[0] for some in by_mark if _are_days(some) for pair in some}
    labels = {pair[0] for some in by_mark if _are_labels(some) for pair in some}
    return [text in days or (text not in labels and _is_dated(text)) for text in texts]
