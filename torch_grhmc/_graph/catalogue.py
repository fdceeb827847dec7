"""The audit: what each ATen operation does to the smoothness of a density.

The fourth class, the lowered operations, is the table in `lowering`. An operation in no class is
refused. The class matters only where an argument varies continuously with a sampled parameter.
"""

VIEWS = frozenset(
    """reshape view _unsafe_view expand permute t transpose squeeze unsqueeze select slice split
    split_with_sizes unsafe_split unsafe_split_with_sizes unbind unfold diagonal getitem""".split()
)

# These only move values about, so they keep every bound on their first argument.
MOVES = VIEWS | frozenset(
    "cat stack flip roll rot90 repeat gather index index_select take embedding".split()
)

SMOOTH = MOVES | frozenset(
    """add sub rsub mul div neg reciprocal pow sqrt rsqrt exp exp2 expm1 log log2 log10 log1p logit
    sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh sinc deg2rad rad2deg erf erfc erfinv
    lgamma digamma polygamma mvlgamma igamma igammac i0 sigmoid silu mish gelu glu softplus
    log_sigmoid_forward logaddexp logaddexp2 xlogy lerp addcmul addcdiv ldexp where masked_fill
    clone _to_copy _conj_physical special_entr special_erfcx special_log_ndtr special_ndtri
    special_xlog1py special_zeta special_i0e special_i1 special_i1e special_bessel_j0
    special_bessel_j1 special_bessel_y0 special_bessel_y1 special_modified_bessel_i0
    special_modified_bessel_i1 special_modified_bessel_k0 special_modified_bessel_k1
    sum mean prod var std var_mean std_mean nansum logsumexp cumsum cumprod logcumsumexp trace
    _softmax _safe_softmax _log_softmax mm bmm mv dot vdot addmm addmv addr addbmm baddbmm
    _trilinear linalg_cross native_layer_norm native_group_norm
    avg_pool2d avg_pool3d _adaptive_avg_pool2d _adaptive_avg_pool3d im2col col2im
    pixel_shuffle pixel_unshuffle channel_shuffle constant_pad_nd reflection_pad1d reflection_pad2d
    reflection_pad3d replication_pad1d replication_pad2d replication_pad3d upsample_nearest1d
    upsample_nearest2d upsample_nearest3d upsample_linear1d upsample_bilinear2d upsample_bicubic2d
    upsample_trilinear3d _upsample_nearest_exact1d _upsample_nearest_exact2d tril triu diag_embed
    block_diag mse_loss nll_loss_forward nll_loss2d_forward binary_cross_entropy soft_margin_loss
    binary_cross_entropy_with_logits cholesky_solve cholesky_inverse linalg_solve_triangular
    triangular_solve _linalg_solve_ex linalg_inv_ex _linalg_det _linalg_slogdet linalg_matrix_exp
    index_add index_copy index_fill put scatter scatter_add select_scatter slice_scatter
    diagonal_scatter _unsafe_index _unsafe_index_put _unsafe_masked_index
    _unsafe_masked_index_put_accumulate _masked_softmax
    _fft_r2c _fft_c2r _fft_c2c view_as_real view_as_complex complex _conj
    all any logical_and logical_or logical_xor logical_not bitwise_and bitwise_or bitwise_xor
    bitwise_not bitwise_left_shift bitwise_right_shift __lshift__ __rshift__ gcd lcm""".split()
)

# Continuous, with kinks that are left to the error control.
CONTINUOUS = frozenset(
    """elu celu hardswish hardsigmoid hypot amax amin aminmax max min sort topk kthvalue median
    nanmedian cummax cummin max_pool2d_with_indices max_pool3d_with_indices adaptive_max_pool2d
    adaptive_max_pool3d norm linalg_vector_norm dist _cdist_forward _pdist_forward
    _euclidean_dist renorm huber_loss smooth_l1_loss multi_margin_loss scatter_reduce index_reduce
    grid_sampler_2d grid_sampler_3d affine_grid_generator _linalg_eigh _linalg_svd""".split()
)

_BY_COMPARISON = (
    "Write the choice with comparisons and torch.where, whose jumps are treated exactly"
)
_BY_MASK = (
    "Its shape would change as the chain moves; keep the shape and write torch.where(mask, x, 0)"
)
_NO_GRADIENT = "torch gives it no usable derivative; write it from elementary operations"

# Outputs of continuous operations that jump, by position.
JUMPING_OUTPUTS = {
    **dict.fromkeys(
        """sort topk kthvalue median nanmedian cummax cummin max_pool2d_with_indices
        max_pool3d_with_indices adaptive_max_pool2d adaptive_max_pool3d""".split(),
        ((1,), "indices", _BY_COMPARISON),
    ),
    "_linalg_eigh": ((1,), "eigenvectors", "Use the eigenvalues alone, or a Cholesky factor"),
    "_linalg_svd": ((0, 2), "singular vectors", "Use the singular values alone"),
}

# These have a shape that depends on values, so they are refused for any live argument.
SHAPE_CHANGING = frozenset(
    """nonzero nonzero_static masked_select masked_scatter _unique _unique2 unique_dim
    unique_consecutive unique_dim_consecutive bincount repeat_interleave""".split()
)

REFUSED = {
    **dict.fromkeys(
        "mode count_nonzero histc histogram isin frexp nextafter angle equal".split(),
        _BY_COMPARISON,
    ),
    "as_strided_scatter": "It depends on a layout in memory; use slice_scatter or index_put",
    "linalg__powsum": _NO_GRADIENT,
    "_masked_scale": "Multiply by the mask instead",
    **dict.fromkeys(SHAPE_CHANGING, _BY_MASK),
    **dict.fromkeys(
        [
            *"special_airy_ai special_spherical_bessel_j0 special_laguerre_polynomial_l".split(),
            *"special_legendre_polynomial_p special_hermite_polynomial_h".split(),
            "special_hermite_polynomial_he",
            *(f"special_scaled_modified_bessel_k{order}" for order in "01"),
            *(f"special_chebyshev_polynomial_{kind}" for kind in "tuvw"),
            *(f"special_shifted_chebyshev_polynomial_{kind}" for kind in "tuvw"),
        ],
        _NO_GRADIENT,
    ),
}
