"""Linear operators: pytrees with `A @ x`, `A.H`, `A @ B` and `c * A`."""

from admjax.operators import dense as dense
from admjax.operators import sparse as sparse
from admjax.operators.base import Identity, Operator, as_operator
from admjax.operators.checks import check_operator
from admjax.operators.coils import Coils
from admjax.operators.columns import columnwise
from admjax.operators.convolution import Convolution
from admjax.operators.diagonal import Diagonal
from admjax.operators.differences import Differences
from admjax.operators.factorized import factorize
from admjax.operators.fourier import DFT
from admjax.operators.function import from_function
from admjax.operators.radon import Radon
from admjax.operators.sampling import Mask, partial_dct, partial_dft, partial_wht
from admjax.operators.stack import hstack, vstack
from admjax.operators.unitary import DCT, WHT
from admjax.operators.wavelets import UndecimatedWavelet, Wavelet

__all__ = [
    "DCT",
    "DFT",
    "WHT",
    "Coils",
    "Convolution",
    "Diagonal",
    "Differences",
    "Identity",
    "Mask",
    "Operator",
    "Radon",
    "UndecimatedWavelet",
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
