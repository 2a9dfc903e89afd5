"""Run every benchmark."""

import sys

from . import parts, peers, scaling

for benchmark in (peers, parts, scaling):
    benchmark.main(sys.argv[1:])
