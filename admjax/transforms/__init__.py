"""Fast orthonormal transforms, as plain JAX functions of real or complex arrays.

Each returns an array of the shape and the 2-norm of its input, so its inverse is its adjoint. They
work under `jit`, `vmap` and `grad`, with every argument but x static. `wht`, `dct` and `idct` act
along one axis, by default the last. `dwt` and `idwt` act along several, by default all.

The transforms are real: a complex array has its real and imaginary parts transformed apart. A
float keeps its precision, if JAX has that enabled, and half precision is summed in 32 bits.
Integers and booleans become the default float.

A solver takes them as operators, which act along all axes by default: `WHT`, `DCT` and `Wavelet`
in `admjax.operators`. It also has `DFT` and `UndecimatedWavelet`.
"""

from admjax.transforms.cosine import dct, idct
from admjax.transforms.hadamard import wht
from admjax.transforms.wavelet import dwt, idwt

__all__ = ["dct", "dwt", "idct", "idwt", "wht"]
