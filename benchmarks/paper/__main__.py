"""Reruns the paper's experiments, and writes figures and tables: python -m benchmarks.paper."""

import argparse
from pathlib import Path

import torch

from torch_rdlse.io import atomic

from ..support.common import table
from . import motion, real, segmentation

EXPERIMENTS = (
    *(motion.rates_and_diracs, motion.interior_boundary, motion.shrinking_circle, motion.dumbbell),
    *(segmentation.weak_edges, segmentation.noisy_chan_vese, segmentation.noise_and_time),
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/paper"))
    parser.add_argument("--data", type=Path, help="holds the folder nuclei, for a real comparison")
    arguments, sections = parser.parse_args(), []
    torch.set_num_threads(1)
    for experiment in EXPERIMENTS:
        figure, rows = experiment()
        with atomic(arguments.out / f"{experiment.__name__}.png") as draft:
            figure.savefig(draft, dpi=80)
        if rows:
            sections.append(f"## {experiment.__doc__}\n\n{table(rows[0], rows[1:])}")
            print(sections[-1], flush=True)
    if arguments.data:
        header, *rows = real.regularizers_on_nuclei(arguments.data)
        sections.append(f"## Nuclei\n\n{table(header, rows)}")
        print(sections[-1])
    with atomic(arguments.out / "tables.md") as draft:
        draft.write_text("\n".join(sections), encoding="utf-8")
    print(f"Figures and tables are in {arguments.out}.")


if __name__ == "__main__":
    main()
