"""What an ablation, a sweep and a survey of the prior are. Nothing here needs Ray."""
