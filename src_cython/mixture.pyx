"""The kernels that fit mixtures and Markov chains, and the short-time transform of series.

Built in float32 and float64.
"""

include "simd/simd.pxi"
include "simd/lanes.pxi"
include "simd/products.pxi"
include "simd/limits.pxi"

include "mixture/em.pxi"
include "mixture/em_rows.pxi"
include "mixture/em_iterations.pxi"
include "mixture/em_ends.pxi"
include "mixture/bic.pxi"
include "mixture/chain.pxi"

include "spectra/fft.pxi"
include "mixture/short_time.pxi"
include "mixture/views.pxi"
