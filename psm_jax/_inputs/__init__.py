"""What users pass in becomes checked arrays, here and nowhere else.

Concrete values that are wrong raise at once. Traced ones cannot be seen, so they set a status.
"""

from .._xla.precision import device_has_float64, precision, working_dtype, x64
from .arrays import (
    Checked,
    Data,
    DType,
    Named,
    Number,
    Numbers,
    Ridge,
    array,
    matrix,
    on_host,
    refuse_missing,
    refuse_oversize,
    vector,
)
from .digits import likely_cause, warn_if_blurred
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
from .names import Names, axis_labels, column_names, labels_of, require_column_order, same_columns
from .options import Options
from .programs import basis, bounds, constraints, cost_vector
from .restrictions import restrictions
from .tables import covariance, labels, sandwich
from .traced import all_finite, asymmetry, class_signs, usable_weights
