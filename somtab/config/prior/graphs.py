"""Recipe keys of the prior's graphs and tail regimes (Appendices B.2 and B.3)."""

from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt

from somtab.config.base import CountRange, Mixture, PositiveRange, Probability, Range, Section
from somtab.config.prior.values import NodeRange, ProbabilityRange


class GraphFamilies(Mixture):
    """How often each graph family is drawn."""

    controlled: Probability = 0.40
    """Controlled heavy-tail graphs: degree corrections alone."""
    modular: Probability = 0.25
    """Modular heavy-tail graphs: module-pair and low-rank biases too."""
    low_rank: Probability = 0.15
    """Graphs with correlated low-rank edge logits."""
    dense: Probability = 0.20
    """Dense weak-dependency graphs."""


class TailRegimes(Mixture):
    """How often each tail regime is drawn."""

    independent_t: Probability = 0.70
    """Student-t biases with three unrelated degrees of freedom."""
    hierarchical_t: Probability = 0.20
    """Student-t biases whose degrees of freedom share a base."""
    pareto: Probability = 0.10
    """Symmetric Pareto biases."""


class BaseSparsity(Section):
    """Uniform range of the base edge logit, by graph family."""

    controlled: Range = (-4.0, -0.5)
    """Base edge logit of controlled graphs (uniform)."""
    modular: Range = (-4.0, -0.5)
    """Base edge logit of modular graphs (uniform)."""
    low_rank: Range = (-4.0, -0.5)
    """Base edge logit of low-rank graphs (uniform)."""
    dense: Range = (-2.4, -0.8)
    """Base edge logit of dense graphs (uniform)."""


class GraphConfig(Section):
    """Degree-corrected graph sampling."""

    nodes: NodeRange = (2, 32)
    """Latent nodes (log-uniform). The Cauchy prior uses it too."""
    base_sparsity: BaseSparsity = BaseSparsity()
    """Range of the base edge logit, by family."""
    global_scale: PositiveRange = (0.2, 1.5)
    """Scale of the task-level density bias (log-uniform)."""
    outgoing_scale: PositiveRange = (0.3, 2.0)
    """Scale of the out-degree corrections (log-uniform)."""
    incoming_scale: PositiveRange = (0.3, 2.0)
    """Scale of the in-degree corrections (log-uniform)."""
    edge_noise: PositiveRange = (0.05, 0.8)
    """Standard deviation of the noise on each edge logit (log-uniform)."""
    modules: CountRange = (2, 5)
    """Modules of a modular or dense graph (uniform)."""
    module_scale: Range = (0.2, 1.0)
    """Scale of the Gaussian module-pair bias (uniform)."""
    within_module_bias: Range = (0.5, 2.5)
    """Extra logit of an edge inside one module (uniform)."""
    rank: CountRange = (2, 8)
    """Rank of the low-rank term (uniform), never above the number of nodes."""
    rank_weight: PositiveRange = (0.1, 1.5)
    """Weight of the low-rank term (log-uniform)."""
    logit_limit: PositiveFloat = 6.0
    """Edge logits are clipped to plus or minus this."""
    edge_probability: ProbabilityRange = (0.002, 0.995)
    """Edge probabilities are clipped to this range."""
    parent_cap: PositiveInt = 8
    """Most parents of a node, outside the dense family."""
    dense_parent_cap: CountRange = (8, 12)
    """Most parents of a node in a dense graph (uniform)."""
    dense_final_parents: int = Field(default=4, ge=0)
    """A dense graph's last node is topped up to this many parents with its likeliest edges."""


class TailBands(Mixture):
    """How often the hierarchical regime takes its base degrees of freedom from each band."""

    heavy: Probability = 0.35
    """Share of the band `heavy_freedom`."""
    medium: Probability = 0.40
    """Share of the band `medium_freedom`."""
    light: Probability = 0.25
    """Share of the band `light_freedom`."""


class TailConfig(Section):
    """The distributions of the graph biases."""

    freedom: PositiveRange = (1.0, 10.0)
    """Student-t degrees of freedom: drawn from it (uniform), or clipped to it when hierarchical."""
    bands: TailBands = TailBands()
    """Shares of the three bands of the hierarchical regime."""
    heavy_freedom: PositiveRange = (1.0, 2.0)
    """Base degrees of freedom in the heavy band (uniform)."""
    medium_freedom: PositiveRange = (2.0, 5.0)
    """Base degrees of freedom in the medium band (uniform)."""
    light_freedom: PositiveRange = (5.0, 10.0)
    """Base degrees of freedom in the light band (uniform)."""
    freedom_jitter: NonNegativeFloat = 0.15
    """Log standard deviation of each realised degree of freedom around the base."""
    pareto_shape: PositiveRange = (1.5, 5.0)
    """Pareto shape (uniform)."""
    pareto_quantile: Probability = 0.75
    """A Pareto vector is divided by this quantile of its magnitudes."""
    global_limit: NonNegativeFloat = 5.0
    """The task-level density bias is clipped to plus or minus this."""
    degree_limit: NonNegativeFloat = 6.0
    """Degree corrections are clipped to plus or minus this."""
