"""Recipe keys of the prior's latent states and random functions (Appendix B.4).

The weights here are relative. Each task multiplies them by its own log-normal noise.
"""

from typing import Self

from pydantic import PositiveInt, model_validator

from somtab.config.base import CountRange, PositiveRange, Probability, Section, Weight
from somtab.config.prior.values import AboveOneRange, DepthRange, RelativeWeights, SeveralRange

PRODUCT_FACTORS = ("linear", "tree", "discretization", "gp", "quadratic")


class RootFamilies(RelativeWeights):
    """Relative weights of the root distributions."""

    gaussian: Weight = 1.0
    """Relative weight of independent Gaussian roots."""
    cube: Weight = 1.0
    """Relative weight of roots uniform on [-1, 1] in each dimension."""
    ball: Weight = 1.0
    """Relative weight of roots uniform in the unit ball."""
    covariance: Weight = 1.0
    """Relative weight of Gaussian roots with a random covariance."""


class Combinations(RelativeWeights):
    """Relative weights of the ways to merge parents that were processed separately."""

    sum: Weight = 1.0
    """Relative weight of the normalised sum."""
    product: Weight = 1.0
    """Relative weight of the product."""
    maximum: Weight = 1.0
    """Relative weight of the maximum."""
    log_sum_exp: Weight = 1.0
    """Relative weight of log-sum-exp."""


class LatentConfig(Section):
    """The states of the latent nodes."""

    dimension: CountRange = (1, 32)
    """Dimensions of a node (log-uniform)."""
    roots: RootFamilies = RootFamilies()
    """Relative weights of the root distributions."""
    root_transform_rate: Probability = 0.35
    """Chance that a root passes through a random linear map and an activation."""
    concatenate_rate: Probability = 0.5
    """Chance that several parents are concatenated and passed through one function."""
    combinations: Combinations = Combinations()
    """Relative weights of the ways to merge parents otherwise."""
    weight_decay: PositiveRange = (0.05, 6.0)
    """The k-th dimension weight is k to the minus this power (log-uniform)."""
    weight_noise: PositiveRange = (1e-4, 10.0)
    """Log standard deviation of the noise on dimension weights (log-uniform)."""
    scale: PositiveRange = (0.1, 10.0)
    """Mean sample norm of a node (log-uniform)."""


class FunctionFamilies(RelativeWeights):
    """Relative weights of the function families."""

    linear: Weight = 1.0
    """Relative weight of random matrix projections."""
    neural: Weight = 1.0
    """Relative weight of shallow random MLPs."""
    tree: Weight = 1.0
    """Relative weight of ensembles of oblivious trees."""
    discretization: Weight = 1.0
    """Relative weight of nearest-centre partitions."""
    gp: Weight = 1.0
    """Relative weight of random Fourier-feature maps."""
    quadratic: Weight = 1.0
    """Relative weight of quadratic forms."""
    em: Weight = 1.0
    """Relative weight of mixture-responsibility transforms."""
    product: Weight = 1.0
    """Relative weight of products of two other functions."""

    @model_validator(mode="after")
    def _check_factors(self) -> Self:
        if self.product > 0 and not any(getattr(self, name) for name in PRODUCT_FACTORS):
            raise ValueError(f"a product needs factors: raise one of {', '.join(PRODUCT_FACTORS)}, or set product to 0")
        return self


class MatrixKinds(RelativeWeights):
    """Relative weights of the kinds of random matrix."""

    gaussian: Weight = 1.0
    """Relative weight of Gaussian matrices."""
    low_rank: Weight = 1.0
    """Relative weight of low-rank matrices."""
    svd: Weight = 1.0
    """Relative weight of matrices with a decaying spectrum."""
    kernel: Weight = 1.0
    """Relative weight of Laplace-kernel matrices with random signs."""
    activated: Weight = 1.0
    """Relative weight of Gaussian matrices passed through an activation."""


class Activations(RelativeWeights):
    """Relative weights of the activations."""

    gelu: Weight = 1.0
    """Relative weight of GELU."""
    relu: Weight = 1.0
    """Relative weight of ReLU."""
    tanh: Weight = 1.0
    """Relative weight of tanh."""
    sine: Weight = 1.0
    """Relative weight of the sine."""
    cosine: Weight = 1.0
    """Relative weight of the cosine."""
    sigmoid: Weight = 1.0
    """Relative weight of the sigmoid."""
    absolute: Weight = 1.0
    """Relative weight of the absolute value."""


class FunctionConfig(Section):
    """The library of random functions."""

    families: FunctionFamilies = FunctionFamilies()
    """Relative weights of the function families."""
    matrices: MatrixKinds = MatrixKinds()
    """Relative weights of the kinds of random matrix."""
    activations: Activations = Activations()
    """Relative weights of the activations."""
    activation_gain: PositiveRange = (0.5, 5.0)
    """Standard deviation of an activation's input (log-uniform)."""
    kernel_sharpness: PositiveRange = (0.1, 10.0)
    """Factor on the distances of a kernel matrix (log-uniform)."""
    linear_inputs: PositiveInt = 128
    """Most input dimensions that a linear function reads."""
    neural_depth: CountRange = (1, 3)
    """Linear layers of an MLP (log-uniform)."""
    neural_width: CountRange = (1, 127)
    """Hidden width of an MLP (log-uniform)."""
    neural_end_activation_rate: Probability = 0.5
    """Chance of an activation on an MLP's input, and again on its output."""
    trees: CountRange = (1, 128)
    """Trees in an ensemble (log-uniform)."""
    tree_depth: DepthRange = (1, 7)
    """Depth of the trees (uniform)."""
    tree_inputs: PositiveInt = 32
    """Most input dimensions that a tree ensemble reads."""
    centres: SeveralRange = (2, 255)
    """Centres of a discretization (log-uniform), never more than the rows."""
    centre_norm: PositiveRange = (0.5, 4.0)
    """The p of a discretization's distance (log-uniform)."""
    gp_features: PositiveInt = 256
    """Fourier features of a GP-like function."""
    gp_axis_aligned_rate: Probability = 0.5
    """Chance that a GP-like function has a product kernel along the axes."""
    gp_spectral_tail: AboveOneRange = (2.0, 20.0)
    """Decay of the density of frequencies (log-uniform). Higher is smoother."""
    gp_input_scale: PositiveRange = (0.5, 10.0)
    """Scale of the random input map of a kernel that is not axis-aligned (log-uniform)."""
    quadratic_inputs: PositiveInt = 20
    """Most input dimensions that a quadratic form reads."""
    em_components: SeveralRange = (2, 32)
    """Mixture components of an EM-like function (log-uniform)."""
    em_norm: PositiveRange = (1.0, 4.0)
    """The p of an EM-like function's distance (log-uniform)."""
    em_power: PositiveRange = (1.0, 2.0)
    """Power of the distance in a component's log-density (uniform)."""
    em_width_spread: PositiveRange = (0.01, 1.0)
    """Log standard deviation of the components' widths (uniform)."""
