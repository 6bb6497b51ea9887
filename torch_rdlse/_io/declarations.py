"""The options of ``ShapePrior`` as people type them: "1", or by class "1:2,3:1"."""

from typing import Any

DECLARED = {
    "parts": "the most parts of each class: N, or CLASS:N,CLASS:N",
    "holes": "likewise the most holes; in a volume, handles and cavities",
    "smallest": "likewise the least size of a part or a hole",
    "encloses": "2:3 makes class 2 one closed ring or shell about class 3",
}


def declaration(texts: dict[str, str | None]) -> dict[str, Any]:
    """Those that are not blank."""
    found: dict[str, Any] = {}
    for name, text in texts.items():
        if not (text and text.strip()):
            continue
        number = float if name == "smallest" else int
        try:
            if ":" in text or name == "encloses":
                found[name] = {
                    int(k): number(x) for k, x in (x.split(":") for x in text.split(","))
                }
            else:
                found[name] = number(text)
        except ValueError:
            like = "2:3" if name == "encloses" else "1, or by class like 1:2,3:1"
            raise ValueError(f"{name} is {text!r}; write it like {like}.") from None
    return found
