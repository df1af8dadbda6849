"""Warnings that point at the user's own line."""

import os
import sys
import warnings


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn, on behalf of the first caller outside the package."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
