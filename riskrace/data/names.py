"""What the names of columns and the words in their cells give away."""

import re

from riskrace.data.cells import fold


def words_of(name: object) -> str:
    """A name as lower-case words with single spaces, whether it had underscores, dots or capitals."""
    return " ".join(re.findall(r"[^\W_]+", fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)))))


def _any_word(pattern: str) -> re.Pattern[str]:
    return re.compile(rf"\b({pattern})\b")


_FREE = (
    r"alive|living|surviv(ed|or|ing)|(event|disease|relapse|progression|failure) free|suspended|suspension"
    r"|active|in ?service|running|working|operational|retained|ongoing|employed|subscribed"
)
#: Names of an event column that is 1 where the event was not seen, and of one that is used both ways.
CENSORING_FLAG = _any_word(r"\w*cnsr\w*|(is|right)?censored(fl|flag)?|censur(é|ée|ad[oa]|ato)|zensiert")
EITHER_WAY = _any_word(rf"(os|pfs|dfs|rfs|efs)?cens(or|oring|orship|ure|ura)?\d*|zensur|zensierung|{_FREE}")
#: A whole name that says the same.
EVENT_FREE = re.compile(
    rf"((is|still|currently|patient|unit|subject) )*({_FREE})( (flag|fl|ind|indicator|yn|now|today|at .*))?"
)
NEGATION = _any_word("not|non|un|no|nicht")

#: Labels that may well mean that no event was seen, that the cause is not known, and that there was an event.
CENSORING_WORDS = _any_word(
    r"alive|living|surviv\w*|cens\w*|withdr\w*|lost|loss to|lt?fu|consent|drop\w* ?out|end of|study (end"
    r"|clos|term)\w*|admin\w*|cut ?off|completed|ongoing|on study|moved|emigr\w*|transferred|ned|awd"
    r"|no evidence|free|still|running|working|in service|active|suspended|no (event|failure|relapse"
    r"|recurrence|progression)|left the \w+|(no|without) (evidence|disease)|stable|in remission|well"
)
UNKNOWN_WORDS = _any_word(
    r"unknown|unk|not (known|recorded|stated|specified|reported|available|determined|documented)|missing"
    r"|undetermined|indeterminate|unspecified|unclear|unclassified|uncertain|dk|n k|don t know|no data"
    r"|unbekannt|inconnue?|desconocid[oa]"
)
#: Labels of an event, which CENSORING_WORDS may match too; and of one after which no other can come.
EVENT_WORDS = _any_word(r"dead|deaths?|died|deceased|discharg\w*|graft|fail\w*")
FINAL_WORDS = _any_word(r"dead|deaths?|died|deceased|dth\w*|expired|transplant\w*")
#: Names under which whole numbers are codes, unless the name also speaks of an amount.
_NOMINAL = re.compile(
    r"(.* )?(cent(er|re)|site|hosp(ital)?|clinic|inst(itution)?|facility|practice|ward|surgeon|physician"
    r"|registry"
    r"|histol\w*|morphology|cell ?type|subtype|ethnic\w*|race|region|country|state|county|district|province"
    r"|city|zip|post ?code|diagnosis|icd\w*( \w+)?|code|subclass|strat(um|a)|occupation|marital( status)?"
    r"|religion|industry|sector|brand|manufacturer|supplier|vendor|plant|type|category)"
    r"( ?(id|code|no|nr|group|cat))?"
)
_AMOUNT = _any_word(
    r"n|num|number|count|age|years?|months?|weeks?|days?|time|at|since|to|in|of|per|prior|risk|score"
)

_OUTCOME = (
    "status|outcome|events?|evnt|cause|reason|censor\\w*|cens|cnsr|relaps\\w*|recur\\w*|progress\\w*|fail\\w*"
    "|discontinu\\w*|withdraw\\w*|disposition|fustat|evntdesc|cnsdtdsc|dcsreas|eosstt|etype|failtype"
)
_AFTERWARDS = (
    r"vital(status)?|dead|death|died|deceased|alive|dth\w*|contact|follow(up)?|futime|survival|os|pfs"
)
_FILLERS = (
    "of|at|to|for|in|is|up|last|final|end|study|patient|overall|flag|fl|ind|indicator|code|type|desc"
    "|description|text|label|any|all|date|dt|time|age|days?|weeks?|months?|years?|known|\\d+"
)


def names_outcome(name: str) -> bool:
    """Whether a name speaks of the outcome and of nothing else: "cause of death", not "smoking status"."""
    words = words_of(name).split()
    known = all(re.fullmatch(f"{_OUTCOME}|{_AFTERWARDS}|{_FILLERS}", word) for word in words)
    return known and not all(re.fullmatch(_FILLERS, word) for word in words)


def names_aftermath(name: str) -> bool:
    """Whether a name speaks of what can be known only once follow-up has ended."""
    return (
        names_outcome(name)
        and words_of(name) not in ("os", "contact")
        and bool(_any_word(_AFTERWARDS).search(words_of(name)))
    )


def names_codes(name: str) -> bool:
    """Whether a name speaks of kinds that have no order, such as centres."""
    return bool(_NOMINAL.fullmatch(words := words_of(name))) and not _AMOUNT.search(words)


def starts_of(time: str) -> list[str]:
    """The names that by convention stand for the start of a period whose end has the name `time`."""
    name = fold(time)
    ends = re.compile(r"(?:stop|end|exit|finish)(?![a-z])|(?<![a-z])(?:stop|end|exit)(?=time|age|da)")
    if ends.search(name):
        return [ends.sub(start, name) for start in ("start", "begin", "entry", "enter")]
    pair = re.fullmatch(r"(|.*[^a-z]|t|time|age)(out|to)", name)
    if pair:
        return [pair[1] + {"out": "in", "to": "from"}[pair[2]]]
    return {"_t": ["_t0"], "t1": ["t0"], "t2": ["t1"], "time2": ["time1"]}.get(name, [])
