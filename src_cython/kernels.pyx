"""The loops of fdem. setup.py builds this file in float32, once for each vector target.

A kernel takes C-contiguous arrays from its caller, checks that their shapes agree, and runs
without the GIL. Tuned numbers come from its caller. tests/support has a NumPy twin of each.
"""

include "general.pyx"

include "simd/matrices.pxi"
include "simd/cholesky.pxi"
include "simd/order.pxi"
include "traces/screening.pxi"
include "traces/peaks.pxi"
include "traces/whitening.pxi"
include "sorter/scores.pxi"
include "traces/windows.pxi"
include "traces/quantising.pxi"
include "traces/levels.pxi"
include "sorter/collisions.pxi"
include "sorter/overlaps.pxi"
include "sorter/pursuit.pxi"
include "sorter/principal_axes.pxi"
include "sorter/student_mixture.pxi"
include "sorter/splitting.pxi"
include "sorter/shapes.pxi"
include "sorter/footprints.pxi"
include "sorter/deviations.pxi"
include "sorter/banks.pxi"
include "sorter/refinement.pxi"
include "sorter/background.pxi"
include "sorter/registration.pxi"
include "simd/limits.pxi"
