"""The methods: each holds particles and moves them, and knows no module and no closure."""
