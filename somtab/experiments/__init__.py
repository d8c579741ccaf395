"""The paper's experiments: the ablation, sweeps and the page that shows the prior."""
