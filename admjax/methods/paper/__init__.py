"""The two methods of Yang and Zhang, and the parts from which a variant of them can be built."""

from admjax.methods.paper.augmented import (
    PaperMethod,
    augment,
    largest_eigenvalue,
    not_positive,
    optional,
    restore,
    starting_pair,
)

__all__ = [
    "PaperMethod",
    "augment",
    "largest_eigenvalue",
    "not_positive",
    "optional",
    "restore",
    "starting_pair",
]
