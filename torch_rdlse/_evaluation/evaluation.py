"""The scores before and after, and what they come to: a verdict, tables and pictures."""

import math
import os
from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from .._files import as_text, write_table
from .._tables import aligned
from .metrics import Scores
from .panels import write_panels

DRAWN = 3  # of the best examples, and of the worst
_LISTED = 20  # examples in a printed table
_SLIGHT = 0.05  # points of IoU; less is printed as 0.0
_TITLES = Scores(*["IoU", "Dice", "boundary F", "HD95", "parts", "holes"])  # type: ignore[arg-type]


def finite_mean(values: Any, axis: int | None = None) -> Any:
    """NaN where there is nothing to average."""
    finite = np.isfinite(values)
    counts = finite.sum(axis)
    return np.where(finite, values, 0).sum(axis) / np.where(counts, counts, np.nan)


def interval_of(gains: np.ndarray) -> tuple[float, float]:
    """Student's, which is wide enough for a handful of examples where a bootstrap's is not."""
    from scipy.special import stdtrit

    gains = gains[np.isfinite(gains)]
    if len(gains) < 2:
        return -math.inf, math.inf
    half = stdtrit(len(gains) - 1, 0.975) * gains.std(ddof=1) / math.sqrt(len(gains))
    return float(gains.mean() - half), float(gains.mean() + half)


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """What :func:`evaluate` gives. Print it for the tables and the verdict.

    The scores are ``"iou"``, ``"dice"`` and ``"boundary_f"`` in percent, ``"hd95"`` in the unit of
    the spacing, ``"parts"`` and ``"holes"``. Each is an ``(examples, classes)`` array. The first
    four are NaN where a class is not truly there, and HD95 is infinite where it is missed.

    Attributes:
        names: Of the examples.
        classes: The labels that occur, but for 0.
        before: The scores of the predictions, by name.
        after: Those of the refined ones.
        truth: The ``"parts"`` and ``"holes"`` of the true labels.
        unit: Of HD95, for the printed table.
        class_names: By label, for the tables.
    """

    _: KW_ONLY
    names: tuple[str, ...]
    classes: tuple[int, ...]
    before: dict[str, np.ndarray]
    after: dict[str, np.ndarray]
    truth: dict[str, np.ndarray]
    unit: str | None = None
    class_names: dict[int, str] = field(default_factory=dict)
    _panels: dict[int, np.ndarray] = field(default_factory=dict)

    @property
    def gains(self) -> np.ndarray:
        """Each example's gain in points of IoU, over its true classes; NaN if it has none."""
        return finite_mean(self.after["iou"] - self.before["iou"], 1)

    @property
    def gain(self) -> float:
        """The mean of the :attr:`gains`."""
        return float(finite_mean(self.gains))

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% interval of the :attr:`gain`, by Student's t; unbounded for one example."""
        return interval_of(self.gains)

    @property
    def worse(self) -> list[str]:
        """The names of the examples that lost IoU, the worst first."""
        return [self.names[k] for k in self._ranked() if self.gains[k] < -_SLIGHT]

    @property
    def verdict(self) -> str:
        """One sentence on whether the layer helps."""
        (low, high), count = self.interval, len(self._ranked())
        change = f"IoU changes by {self.gain:+.1f} points"
        if count == 1:
            return f"One example cannot tell: {change} on it."
        figures = f"{change}, with a 95% interval of {low:+.1f} to {high:+.1f} on {count} examples."
        if max(-low, high) < _SLIGHT:
            return f"It makes no difference: {figures}"
        return f"{'It helps' if low > 0 else 'It harms' if high < 0 else 'Unclear'}: {figures}"

    def write_csv(self, path: str | os.PathLike[str]) -> None:
        """Write all scores, with a row for each class of each example, whole or not at all."""
        stages = {"before": self.before, "after": self.after, "true": self.truth}
        columns = {f"{k}_{s}": x[k] for k in self.before for s, x in stages.items() if k in x}
        occurs = sum(x["parts"] for x in stages.values()) > 0
        rows: list[dict[str, Any]] = [
            {"example": as_text(self.names[n]), "class": self.classes[k]}
            | {name: f"{x[n, k]:.6g}" for name, x in columns.items() if not np.isnan(x[n, k])}
            for n, k in np.argwhere(occurs)
        ]
        for row in rows if self.class_names else ():
            row["name"] = as_text(self.class_names.get(row["class"], ""))
        write_table(path, ["example", "class", *columns, *["name"] * bool(self.class_names)], rows)

    def draw(self, path: str | os.PathLike[str]) -> None:
        """Write a picture of the three best and the three worst examples, such as a PNG file.

        Of a volume it shows the slice that has changed the most.
        """
        ranked = self._ranked()
        worst = ranked[: min(DRAWN, len(ranked) // 2)]
        best = ranked[len(worst) :][::-1][:DRAWN]
        before, after = (finite_mean(x["iou"], 1) for x in (self.before, self.after))
        caption = "{}: {}, IoU {:.1f} to {:.1f}".format
        columns = [
            [(caption(title, self.names[k], before[k], after[k]), self._panels[k]) for k in some]
            for title, some in (("Best", best), ("Worst", worst))
        ]
        write_panels(path, [x for x in columns if x])

    def __repr__(self) -> str:
        return f"<Evaluation. {self.verdict}>"

    def __str__(self) -> str:
        tables = [aligned(list(self._class_rows())), aligned(list(self._example_rows()))]
        missed = [int(np.isinf(x["hd95"]).sum()) for x in (self.before, self.after)]
        notes = ["HD95 leaves out classes that were missed: {} before, {} after.".format(*missed)]
        losses = [f"{self.names[k]} ({self.gains[k]:.1f})" for k in self._ranked()]
        losses = losses[: len(self.worse)]
        shown = ", ".join(losses[:_LISTED]) + ", and more" * (len(losses) > _LISTED)
        worse = f"{len(losses)} got worse: {shown}." if losses else "None got worse."
        return "\n\n".join([*tables, "\n".join([*notes * any(missed), worse, self.verdict])])

    def _ranked(self) -> list[int]:
        """The examples that have a true class, from the worst."""
        gains = self.gains
        return gains.argsort(kind="stable")[: np.isfinite(gains).sum()].tolist()

    def _class_rows(self) -> Iterator[list[str]]:
        yield ["", *(f"{x}, {self.unit}" if x == "HD95" and self.unit else str(x) for x in _TITLES)]
        titles = (f"class {x} {self.class_names.get(x, '')}".strip() for x in self.classes)
        groups: dict[str, Any] = {title: [k] for k, title in enumerate(titles)}
        groups = {"all": slice(None)} if len(groups) > _LISTED else groups
        for title, some in (groups | {"all": slice(None)} if len(groups) > 1 else groups).items():
            yield [title, *self._cells(np.s_[:, some])]

    def _example_rows(self) -> Iterator[list[str]]:
        count, ranked = len(self.names), self._ranked()
        yield ["" if count <= _LISTED else "the best and the worst", *map(str, _TITLES)]
        ends = (ranked[::-1][: _LISTED // 2] + ranked[: _LISTED // 2][::-1]) * (count > _LISTED)
        for k in dict.fromkeys(ends) or range(count):
            yield [self.names[k], *self._cells(np.s_[k : k + 1, :])]

    def _cells(self, some: Any) -> Iterator[str]:
        """Means over the examples. Parts and holes are summed over the classes."""
        for name in Scores._fields:
            stages = [x[name][some] for x in (self.before, self.after, self.truth) if name in x]
            if name in self.truth:
                yield "{:.3g} -> {:.3g} (true {:.3g})".format(*(x.sum(1).mean() for x in stages))
                continue
            both = np.isfinite(stages).all(0)
            means = [finite_mean(finite_mean(np.where(both, x, np.nan), 1)) for x in stages]
            digits = ".3g" if name == "hd95" else ".1f"
            yield " -> ".join(format(x, digits) for x in means) if both.any() else ""
