"""Linear operators: pytrees with `A @ x`, `A.H`, `A @ B` and `c * A`."""

from admjax.operators import dense as dense
from admjax.operators import sparse as sparse
from admjax.operators.base import Identity, Operator, as_operator
from admjax.operators.checks import check_operator
from admjax.operators.columns import columnwise
from admjax.operators.diagonal import Diagonal
from admjax.operators.factorized import factorize
from admjax.operators.filters import Convolution, Differences
from admjax.operators.function import from_function
from admjax.operators.sampling import Mask, partial_dct, partial_dft, partial_wht
from admjax.operators.stack import hstack, vstack
from admjax.operators.unitary import DCT, DFT, WHT, Wavelet

__all__ = [
    "DCT",
    "DFT",
    "WHT",
    "Convolution",
    "Diagonal",
    "Differences",
    "Identity",
    "Mask",
    "Operator",
    "Wavelet",
    "as_operator",
    "check_operator",
    "columnwise",
    "factorize",
    "from_function",
    "hstack",
    "partial_dct",
    "partial_dft",
    "partial_wht",
    "vstack",
]
