"""Every page and plot, in one style. `page` is the toolkit, and each other file is one command's page."""
