"""Ray Train's workers, and the driver that keeps them alive."""
