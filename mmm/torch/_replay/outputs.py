"""transformers' ModelOutput: an OrderedDict whose entries are attributes too."""

import sys
from collections import OrderedDict
from typing import Any


def is_model_output(x: object) -> bool:
    generic = sys.modules.get("transformers.utils.generic")
    return generic is not None and isinstance(x, generic.ModelOutput)


def rebuilt(kind: type, entries: Any, attributes: Any) -> Any:
    """From pairs of a name and a value. Its own constructor would take a fiftieth of a token."""
    output: Any = OrderedDict.__new__(kind)
    for name, x in entries:
        OrderedDict.__setitem__(output, name, x)
    vars(output).update(attributes)
    return output
