"""What users pass in becomes checked arrays, here and nowhere else.

Concrete values that are wrong raise at once. Traced ones cannot be seen, so they set a status.
"""

from .._xla.process import device_has_float64, precision, working_dtype, x64
from .arrays import (
    Checked,
    Data,
    DType,
    Named,
    Names,
    Number,
    Numbers,
    Ridge,
    array,
    axis_labels,
    column_names,
    is_finite,
    labels_of,
    matrix,
    on_host,
    refuse_missing,
    refuse_oversize,
    require_column_order,
    same_columns,
    vector,
)
from .keywords import (
    Seed,
    WeightType,
    column_numbers,
    count,
    fraction,
    fractions,
    generator,
    groups,
    lambda_max,
    levels,
    mask,
    pair,
    penalty_matrix,
    penalty_weights,
    sample_weight,
    scalar,
    seconds,
    weight_type,
)
from .programs import Options, basis, bounds, constraints, cost_vector, restrictions
from .tables import (
    all_finite,
    asymmetry,
    class_signs,
    covariance,
    labels,
    likely_cause,
    sandwich,
    usable_weights,
    warn_if_blurred,
)
