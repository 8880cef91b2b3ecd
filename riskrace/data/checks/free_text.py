"""Columns of remarks and of people's names. As categories, their text would reach every file of a run."""

import re
from typing import Any

import numpy as np

from riskrace.data.cells import matches
from riskrace.privacy import FEWEST_SUBJECTS

_REMARKS = re.compile(
    r"\b(comments?|notes?|remarks?|memos?|narrative|free ?text|verbatim|specify|annotations?|bemerkung(en)?"
    r"|anmerkung(en)?|kommentare?|notiz(en)?|freitext|commentaires?|remarques?|comentarios?|observaciones"
    r"|notas|commenti|opmerking(en)?)\b"
)
_WHOSE = (
    "first|last|given|family|middle|full|maiden|sur|fore|nick|[fl]|patient|pat|pt|subject|participant|person"
    "|mother|father|spouse|kin|doctor|physician|surgeon|nurse|contact|customer|client|owner|employee|donor"
)
_PERSONAL = re.compile(
    rf"(.* )?({_WHOSE})s? ?names?( .*)?|names? of .*({_WHOSE})|(.* )?(initials|address|e ?mail|(tele)?phone"
    r"|next of kin|vorname|nachname|pr[eé]nom|apellidos?|cognome)( .*)?"
)
#: These may name a drug or a site as well, so they count only with many different values.
_ANY_NAME = re.compile(r"names?|nom|nombre|nome|naam|patient|subject|person|participant")
_GIVEN = (
    "Aisha|Alan|Ali|Alice|Amy|Ana|Andrea|Andrew|Ann[ae]?|Anthony|Antonio|Ahmed|Barbara|Ben|Bob|Brian|Carlos"
    "|Carol|Catherine|Charles|Chris|Christopher|Claire|Daniel|David|Dorothy|Edward|Elena|Elizabeth|Emily|Emma"
    "|Eric|Erik|Eva|Fatima|Frank|George|Giuseppe|Grace|Hannah|Hans|Harry|Helen|Henry|Ingrid|Ivan|Jack|James"
    "|Jan|Jane|Jean|Jennifer|Jessica|Joan|Joe|John|Jos[eé]|Joseph|Juan|Julia|Karen|Karl|Kate|Kevin|Lars|Laura"
    "|Linda|Lisa|Luca|Lucy|Luis|Marco|Margaret|Mar[ií]a|Marie|Mark|Martin|Mary|Matthew|Mei|Michael|Mohammed"
    "|Muhammad|Nancy|Olga|Oliver|Olivia|Omar|Patricia|Paul|Peter|Pierre|Priya|Rachel|Raj|Richard|Robert|Rosa"
    "|Ruth|Sarah?|Sofia|Sophie|Stephen|Steven|Susan|Thomas|Tom|Wei|William|Yuki"
)
_WORD = r"\p{Lu}[\p{L}'’-]+"
_PERSON = (
    rf"^((?i:dr|mrs?|ms|miss|prof|herr|frau|mme)\.? {_WORD}.*|(\p{{Lu}}\. ?)+{_WORD}[^a-z]*"
    rf"|(?i:{_GIVEN})( \p{{Lu}}\.?)?( {_WORD}){{0,2}}|{_WORD},? (?i:{_GIVEN}))$"
)
_SPECIES = r"^\p{Lu}\. \p{Ll}"
_TWO_WORDS, _SENTENCE = r"\p{L}{2}.* .*\p{L}{2}", r"(\S+\s+){6}\S"
_YES_OR_NO = r"(?i)^(y|n|yes|no|true|false|0|1)$"
#: A column of categories has fewer rare ones than this, unless they are codes.
_MANY = 10


def personal_text(words: str, texts: Any, counts: np.ndarray, rows: int) -> str | None:
    """Why a column of text should stay unquoted, if it should.

    `words` is its name in lower-case words. Each of the distinct `texts` fills so many of the `rows`.
    """
    if matches(texts, _YES_OR_NO).all():
        return None
    if _REMARKS.search(words):
        return "holds remarks"
    people = matches(texts, _PERSON) & ~matches(texts, _SPECIES)
    named = _PERSONAL.fullmatch(words) or (_ANY_NAME.fullmatch(words) and len(texts) >= _MANY)
    if named or (people.sum() >= 2 and people.mean() >= 0.3):
        return "holds people's names or addresses"
    rare, filled = counts < FEWEST_SUBJECTS, counts.sum()
    lettered = rare & (matches(texts, _TWO_WORDS) | matches(texts, r"^[\p{L}'’-]{3,}$"))
    scattered = 2 * counts[lettered].sum() >= filled and (lettered.sum() >= _MANY or 5 * filled <= rows)
    sentences = 4 * (rare & matches(texts, _SENTENCE)).sum() >= len(texts)
    return "looks like free text or names" if scattered or sentences else None
