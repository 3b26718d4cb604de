import re
import warnings

import numpy as np


def unless_it_objects(call, cause):
    """What the call returns, or None if an error or a warning names the cause."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = call()
        except (ValueError, TypeError) as error:
            assert re.search(cause, str(error), re.I), f"The error does not say why: {error}"
            return None
    return None if any(re.search(cause, str(w.message), re.I) for w in caught) else result


def bowl(x):
    return np.sum((x - 1.3) ** 2, -1)
