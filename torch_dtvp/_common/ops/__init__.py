"""Plain functions of tensors, which know nothing of the method."""

from ._colour import *
from ._complex import *
from ._conjugate_gradients import *
from ._differences import *
from ._filters import *
from ._fourier import *
from ._regions import *
