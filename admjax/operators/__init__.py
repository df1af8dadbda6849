"""Linear operators: pytrees with `A @ x`, `A.H`, `A @ B` and `c * A`."""

from admjax.operators.base import ColumnSpectrum, Identity, Operator, RowSpectrum, as_operator
from admjax.operators.columns import columnwise
from admjax.operators.diagonal import Diagonal
from admjax.operators.functions.checks import check_operator
from admjax.operators.functions.function import from_function
from admjax.operators.imaging.coils import Coils
from admjax.operators.imaging.convolution import Convolution
from admjax.operators.imaging.differences import Differences
from admjax.operators.imaging.radon import Radon
from admjax.operators.matrices import dense as dense
from admjax.operators.matrices import sparse as sparse
from admjax.operators.matrices.factorized import factorize
from admjax.operators.stack import hstack, vstack
from admjax.operators.transforms.fourier import DFT
from admjax.operators.transforms.sampling import Mask, partial_dct, partial_dft, partial_wht
from admjax.operators.transforms.unitary import DCT, WHT
from admjax.operators.transforms.wavelets import UndecimatedWavelet, Wavelet

__all__ = [
    "DCT",
    "DFT",
    "WHT",
    "Coils",
    "ColumnSpectrum",
    "Convolution",
    "Diagonal",
    "Differences",
    "Identity",
    "Mask",
    "Operator",
    "Radon",
    "RowSpectrum",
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
