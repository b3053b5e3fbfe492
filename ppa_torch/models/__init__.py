"""Named problems for `ppa_torch.solve`. Leading axes of the data are a batch."""

from ._canvas import Canvas, Mirrored, make_canvas
from ._exact_code import Gram, solved_exactly
from ._image_model import TVModel
from ._images import image_problems
from ._imaging import mri, total_variation, tv_l1_recovery
from ._masked_code import masked_code
from ._matrices import (
    latent_inverse_covariance,
    low_rank,
    matrix_completion,
    nearest_correlation,
    nonnegative_factorisation,
    robust_pca,
    sparse_inverse_covariance,
    stable_pca,
)
from ._measurements import mean_filled
from ._programs import block_partitioned, exchange, linear_program, projection, semidefinite_program
from ._regression import (
    best_subset,
    boolean_least_squares,
    consensus_lasso,
    fused_lasso,
    generalised_lasso,
    group_norms,
    lasso,
    norm_approximation,
    trend_filter,
)
from ._sparse_code import (
    Dictionary,
    Variant,
    column_scales,
    even_matrix,
    is_ill_conditioned,
    lasso_family,
)
from ._working_sets import LEAST_COLUMNS, Found, as_solution, by_working_sets, with_the_rest

__all__ = [
    "best_subset",
    "block_partitioned",
    "boolean_least_squares",
    "consensus_lasso",
    "exchange",
    "fused_lasso",
    "generalised_lasso",
    "group_norms",
    "lasso",
    "latent_inverse_covariance",
    "linear_program",
    "low_rank",
    "matrix_completion",
    "mri",
    "nearest_correlation",
    "nonnegative_factorisation",
    "norm_approximation",
    "projection",
    "robust_pca",
    "semidefinite_program",
    "sparse_inverse_covariance",
    "stable_pca",
    "total_variation",
    "trend_filter",
    "tv_l1_recovery",
]
