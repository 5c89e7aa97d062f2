"""For tests in which a warning may or may not come."""

import warnings


def caught(run):
    """The result, and the text of its warnings."""
    with warnings.catch_warnings(record=True) as found:
        warnings.simplefilter("always")
        return run(), " ".join(str(item.message) for item in found)
