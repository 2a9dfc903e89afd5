"""Run every benchmark."""

import sys

from . import everyday, peers, scaling

for benchmark in (everyday, peers, scaling):
    benchmark.main(sys.argv[1:])
