"""Ask, tell and run."""

import sys

from botorch_nlc.problem import settings
from botorch_nlc.verdict import history, status

# Results and settings that release 0.1.0 pickled look for their classes here.
for _module in (settings, history, status):
    sys.modules[f"{__name__}.{_module.__name__.rpartition('.')[2]}"] = _module
