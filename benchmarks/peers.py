"""`auto` against other optimisers and the papers' methods. Resumable; fills docs/comparison.md.

The rivals' runs take a few core-hours. Take `timing` on a quiet machine.
"""

import argparse
import warnings

import torch

import peer_ranks
import peer_studies
from docs_tables import write_tables

PARTS = {
    part.__name__: part
    for part in (
        peer_ranks.at_1000,
        peer_ranks.at_11d,
        peer_ranks.errors,
        peer_ranks.batches,
        peer_studies.published,
        peer_studies.noise,
        peer_studies.botorch,
        peer_studies.ablation,
        peer_studies.timing,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")  # the rivals have many
    for name in parser.parse_args().parts:
        print(table := PARTS[name](), flush=True)
        write_tables("comparison.md", **{name: table})


if __name__ == "__main__":
    main()
