"""What a table leaves open, and the one refusal that asks it all."""

import shlex
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from riskrace.errors import InputError, check_choice

#: What ``data.accept`` may list.
CODES = (
    *("censoring_direction", "censored_label", "status_coding", "empty_events", "empty_indicator"),
    *("competing_event", "conflicting_times", "censored_at_zero", "many_empty_times", "calendar_time"),
    *("possible_entry", "possible_upper", "immortal_time", "mixed_units", "repeated_subjects"),
    *("stacked_imputations", "recurrent_events", "possible_count", "possible_weight", "missing_code"),
    *("codes_as_numbers", "two_spellings", "index_order", "other_range", "other_time_unit"),
)


class Question(NamedTuple):
    """What was `seen`; what to do under each other reading; and what the table means as it `stands`."""

    code: str
    seen: str
    answers: Mapping[str, str]
    stands: str


def accepted(accept: Any) -> list[str]:
    """The codes that ``data.accept`` gives."""
    codes = [] if accept is None else list(accept) if isinstance(accept, list | tuple | set) else [accept]
    for code in codes:
        check_choice("Each of data.accept", code, CODES)
    return codes


def ask(questions: Iterable[Question], accept: Any, source: str | None) -> None:
    """Refuse a table with questions that were not accepted. Without a `source`, it came from Python."""
    codes = accepted(accept)
    if not (left := [one for one in questions if one.code not in codes]):
        return
    lines = [f"{source or 'The table'} can be read in more than one way."]
    for number, one in enumerate(left, 1):
        lines.append(f"{f'{number}. ' * (len(left) > 1)}{one.seen}")
        lines += [f"   If {reading}: {answer}" for reading, answer in one.answers.items()]
        lines.append(f"   If {one.stands}: {_accepting([*codes, one.code], source)}")
    if len(asked := list(dict.fromkeys(one.code for one in left))) > 1:
        lines.append(f"If all is meant as it stands: {_accepting([*codes, *asked], source)}")
    if not source:
        lines.append("In Python, a role such as data.entry is a column of y, and data.censored an argument.")
    raise InputError("\n".join(lines))


def setting(key: str, value: Any) -> str:
    """An override as it is typed in a shell."""

    def written(value: Any) -> str:
        if isinstance(value, dict):
            return f"{{{','.join(f'{name}:{written(own)}' for name, own in value.items())}}}"
        if isinstance(value, list):
            return (
                f"[{','.join(f'{chr(34)}{one}{chr(34)}' if ',' in str(one) else str(one) for one in value)}]"
            )
        return str(value)

    return shlex.quote(f"data.{key}={written(value)}")


def _accepting(codes: list[str], source: str | None) -> str:
    return setting("accept", codes) if source else f"accept={codes}, which is data.accept"
