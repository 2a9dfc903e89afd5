"""Run every experiment of the paper."""

from ..support.common import paper_parser
from . import ablation, accuracy, convergence, maps, neighbourhoods, open_choices, tables, windows

args = paper_parser(__doc__).parse_args()
for experiment in (accuracy, neighbourhoods, maps, tables, open_choices, ablation, convergence, windows):
    experiment.run(args)
