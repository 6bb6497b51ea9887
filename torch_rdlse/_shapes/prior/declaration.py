"""What is declared for each class, and whether that can hold."""

import math
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

ByClass = Mapping[int, Any] | Any


class Limits(NamedTuple):
    """Of one class. There is none where it is infinite."""

    parts: float = math.inf
    holes: float = math.inf
    smallest: float = 0.0  # in pixels


def _is_whole(value: Any) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def _check_class(name: str, key: Any) -> int:
    if not _is_whole(key):
        raise TypeError(f"{name} names the class {key!r}; name classes by their whole numbers.")
    if key == 0:
        raise ValueError(f"{name} names class 0, the background, which has no shape; leave it out.")
    return int(key)


def by_class(name: str, value: ByClass, *, whole: bool) -> Any:
    """A checked copy of one number, or of a dict of them."""
    if isinstance(value, Mapping):
        return {_check_class(name, k): by_class(name, x, whole=whole) for k, x in value.items()}
    kind = "a whole number" if whole else "a number"
    if value is None and whole:
        return None
    if not (_is_whole(value) or (not whole and isinstance(value, numbers.Real))):
        raise TypeError(f"{name} must be {kind}, or a dict of those by class; got {value!r}.")
    if not 0 <= value < math.inf:
        raise ValueError(f"{name} must be {kind} from 0; got {value!r}.")
    return int(value) if whole else float(value)


def of_class(value: ByClass, label: int, default: float) -> float:
    value = value.get(label) if isinstance(value, Mapping) else value
    return default if value is None else value


def checked_enclosures(encloses: Mapping[int, int] | None, parts: ByClass) -> dict[int, int]:
    if encloses is not None and not isinstance(encloses, Mapping):
        raise TypeError(f"encloses must be a dict like {{2: 3}}, for 2 about 3; got {encloses!r}.")
    pairs = {
        _check_class("encloses", a): _check_class("encloses", b)
        for a, b in (encloses or {}).items()
    }
    for outer, inner in pairs.items():
        around = [x for x in pairs if pairs[x] == inner]
        if len(around) > 1:
            raise ValueError(
                f"Classes {around[0]} and {around[1]} cannot both be the ring about class {inner}; "
                "let one of them enclose the other."
            )
        if of_class(parts, outer, 1) == 0 < of_class(parts, inner, 1):
            raise ValueError(
                f"Class {outer} cannot enclose class {inner} with parts=0; allow it 1."
            )
    if circle := sorted(set(pairs) - {label for chain in chains(pairs) for label in chain}):
        if len(circle) == 1:
            raise ValueError(f"Class {circle[0]} cannot enclose itself; name the class inside it.")
        names = " and ".join(map(str, circle))
        raise ValueError(f"Classes {names} cannot enclose each other; drop one from encloses.")
    return pairs


def chains(encloses: Mapping[int, int]) -> list[list[int]]:
    """The classes that lie within each other, outermost first."""
    found = [[outer] for outer in encloses if outer not in encloses.values()]
    for chain in found:
        while chain[-1] in encloses:
            chain.append(encloses[chain[-1]])
    return found
